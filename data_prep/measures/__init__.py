"""Stocks, pools, leaders, proximity and cleaning."""
