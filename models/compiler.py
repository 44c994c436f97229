"""Load PyMC and its Numba backend, set so that a seed fixes the draws."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from threading import Lock

from ..data_prep.errors import OptionError

_LOADING = Lock()


def load_compiler() -> None:
    """Call before building a graph: threads that import it at once compile with half of it."""
    with _LOADING:
        _load()
    # The compiled likelihoods and nutpie work in double precision.
    if (precision := import_module("pytensor").config.floatX) != "float64":
        raise OptionError(
            f"PyTensor's floatX is {precision}, but these models need float64. Set "
            "pytensor.config.floatX = 'float64', or remove floatX from PYTENSOR_FLAGS and "
            ".pytensorrc."
        )


@contextmanager
def own_settings() -> Iterator[None]:
    """Build outside any `with pm.Model()` that the caller has open."""
    load_compiler()
    from pymc.model.core import MODEL_MANAGER

    theirs, MODEL_MANAGER.active_contexts = MODEL_MANAGER.active_contexts, []
    try:
        yield
    finally:
        MODEL_MANAGER.active_contexts = theirs


@cache
def _load() -> None:
    # With fast math, freshly compiled and cached code round differently, and the chains part.
    if "numba__fastmath" not in os.environ.get("PYTENSOR_FLAGS", ""):
        import_module("pytensor").config.numba__fastmath = False
    import_module("pytensor.link.numba.dispatch")
    import_module("pymc")
