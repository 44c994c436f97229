"""Checked formulas, which cannot run code."""
