"""Classical estimators and filters for the patent-count model."""
