"""Plots of the panel VAR."""
