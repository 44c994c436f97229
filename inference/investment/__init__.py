"""Classical estimators of the investment model, and results derived from its fits."""
