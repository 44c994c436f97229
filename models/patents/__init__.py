"""Blazsek and Escribano's latent-factor model of patent counts."""
