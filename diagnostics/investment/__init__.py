"""Plots of the investment model, and its section of the report."""
