"""Plots of the game, its profits and the tax credit."""
