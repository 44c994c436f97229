"""Load PyMC and its Numba backend, set so that a seed fixes the draws."""

import os
from functools import cache
from importlib import import_module
from threading import Lock

_LOADING = Lock()


def load_compiler() -> None:
    """Call before building a graph: threads that import it at once compile with half of it."""
    with _LOADING:
        _load()


@cache
def _load() -> None:
    # With fast math, freshly compiled and cached code round differently, and the chains part.
    if "numba__fastmath" not in os.environ.get("PYTENSOR_FLAGS", ""):
        import_module("pytensor").config.numba__fastmath = False
    import_module("pytensor.link.numba.dispatch")
    import_module("pymc")
