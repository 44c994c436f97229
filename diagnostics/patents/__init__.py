"""Figures for the patent-count model."""
