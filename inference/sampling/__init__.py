"""NUTS, SMC, modes and convergence."""
