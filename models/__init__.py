"""Each paper's equations, priors, PyMC model and simulator."""
