"""Plots and report sections for the random-coefficient system."""
