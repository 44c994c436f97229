"""Comparisons, checks, plots and the report."""
