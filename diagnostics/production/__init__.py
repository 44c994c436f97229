"""Plots of production functions."""
