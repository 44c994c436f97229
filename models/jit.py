"""Numba's compilers, with a cache of machine code that cannot go stale or break a fit.

Numba's own cache looks only at the file that defines a function, so it misses a change in a
kernel that the function calls. It also raises on a damaged file, and two processes can mix up its
entries. Here an entry is one file, named by a hash of all the source that it may contain.
"""

import hashlib
import inspect
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.extending import _Intrinsic
from platformdirs import user_cache_path

_PACKAGE = __name__.partition(".")[0]


def njit(*signature: Any, **options: Any) -> Callable[[Any], Any]:
    """`numba.njit` with this cache. A `signature` is compiled at once, and is the only one."""

    def decorate(function: Any) -> Any:
        compiled = numba.njit(pipeline_class=_Compiler, **options)(function)
        if not numba.config.DISABLE_JIT:
            compiled._cache = _Cache(function, options)
            for each in signature:
                compiled.compile(each)
                compiled.disable_compile()
        return compiled

    return decorate


def cfunc(
    function: Any, signature: Any, *, text: str = "", modules: Iterable[ModuleType] = ()
) -> Any:
    """`function` as a C callback. A generated one also gives its `text` and the code it calls."""
    options = {"error_model": "numpy"}
    types = signature.args, signature.return_type
    compiled: Any = CFunc(function, types, {}, dict(options), pipeline_class=_Compiler)
    compiled._cache = _Cache(function, options | {"text": text}, modules)
    compiled.compile()
    return compiled


def folder() -> Path:
    """Where the machine code is kept. It is safe to delete."""
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path(_PACKAGE)) / "compiled"


@cache
def _source(module: ModuleType) -> bytes:
    return hashlib.sha256(inspect.getsource(module).encode()).digest()


def _ours(name: str) -> bool:
    return name.startswith(f"{_PACKAGE}.")


def _reached(modules: Iterable[ModuleType]) -> list[ModuleType]:
    """These modules, and the library's others from which they take code."""
    found, waiting = {}, list(modules)
    while waiting:
        if (module := waiting.pop()).__name__ in found:
            continue
        found[module.__name__] = module
        for value in list(vars(module).values()):
            if isinstance(value, numba.core.dispatcher.Dispatcher | _Intrinsic):
                value = sys.modules.get(value.__module__)
            ours = isinstance(value, ModuleType) and _ours(value.__name__)
            waiting += [value] * (ours and not hasattr(value, "__path__"))
    return [found[name] for name in sorted(found)]


def fingerprint(*modules: ModuleType) -> bytes:
    """Bytes that change with these modules' source, or with that of a kernel that they call."""
    return b"".join(map(_source, _reached(modules)))


class _Library(JITCodeLibrary):
    """Machine code that calls its own copies of other kernels.

    A caller optimises its copy of a kernel again, which changes how fast math rounds. Numba lets
    the copy that was loaded first stand for all, and that is another one when the cache is empty.
    The same seed would then give other draws on the first run.
    """

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                # Not "internal": the loader would list that name, and bind other callers to a copy
                # whose arguments or result the optimiser has dropped.
                function.linkage = "private"


class _Compiler(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if self.state.library is None:
            self.state.library = _Library(self.state.targetctx.codegen(), _PACKAGE)
            self.state.library.enable_object_caching()


class _Cache(NullCache):
    def __init__(self, function: Any, options: dict, modules: Iterable[ModuleType] = ()) -> None:
        self._function, self._modules = function, list(modules)
        # Read now, on import: an upgrade may change the file while this process runs the old code.
        with suppress(OSError):
            _source(sys.modules[function.__module__])
        self._options = {k: sorted(v) if isinstance(v, set) else v for k, v in options.items()}

    def _path(self, signature: Any, context: Any) -> Path:
        function = self._function
        code = fingerprint(sys.modules[function.__module__], sys.modules[__name__], *self._modules)
        machine = context.codegen().magic_tuple(), sys.version, numba.__version__, np.__version__
        what = function.__module__, function.__qualname__, str(signature), self._options
        key = hashlib.sha256(repr((machine, what)).encode() + code)
        return folder() / f"{function.__name__}-{key.hexdigest()[:32]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            content = self._path(signature, context).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        return CompileResult._rebuild(context, *pickle.loads(content[32:]))

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.lifted or result.library.has_dynamic_globals:
            return
        content = serialize.dumps(result._reduce())
        with suppress(OSError):
            path = self._path(signature, result.target_context)
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(hashlib.sha256(content).digest() + content)
            os.replace(file.name, path)
