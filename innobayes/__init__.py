"""Models of R&D, patents and spillovers, fitted the Bayesian and the classical way.

`__init__.pyi` lists the public names, for editors and for this module. They load on first use,
so that the command line and the classical estimators start without PyMC.
"""

import lazy_loader

from . import _moved

__version__ = "0.1.0"

_SUBMODULES = ("data_prep", "diagnostics", "errors", "examples", "inference", "models")
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name not in _SUBMODULES]
_moved.install()
