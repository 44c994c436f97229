"""Estimators of the panel VAR, and the chain from patent counts to leader effects."""
