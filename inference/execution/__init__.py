"""Threads, processes, Dask and checkpoints."""
