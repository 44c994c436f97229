"""The classical estimators of the random-coefficient system."""
