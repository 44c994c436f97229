"""Estimators, their common result, and saving it."""
