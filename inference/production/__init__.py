"""The classical estimators of the production function, and productivity from any fit."""
