"""What is computed from a PyMC graph: draws from its priors, its densities and replicated data."""
