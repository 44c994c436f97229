"""Simultaneous equations whose coefficients vary by industry (Negassi)."""
