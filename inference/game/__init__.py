"""The game's estimators: EM, transitions, profits by BBL, and the tax credit."""
