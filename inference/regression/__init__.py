"""The classical estimators of `PanelRegression`."""
