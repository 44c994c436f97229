"""Linear and count regressions with any fixed effects."""
