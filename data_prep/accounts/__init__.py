"""Compustat, CRSP, their link table, and published time series."""
