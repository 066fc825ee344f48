"""Kalman filtering and Bayesian regression in JAX, differentiable end to end."""

import importlib as _importlib
import sys as _sys
import typing as _typing

from ._moved import MovedModules as _MovedModules
from ._stored import find as _find_stored
from ._switches import find_compiler_with as _find_compiler_with

_sys.meta_path.append(_MovedModules())
_find_compiler_with(lambda: _importlib.import_module("._running.compiler", __name__))

# The names load on first use, so that the command answers --help without importing JAX.
if _typing.TYPE_CHECKING:
    from . import plots as plots
    from . import tables as tables
    from ._public import *  # noqa: F403
else:
    _EXTRAS = ("plots", "tables")
    _MODULES = ("basis", "components", "diagnostics", "families", "recursive", "rules", *_EXTRAS)

    def __getattr__(name: str) -> _typing.Any:
        if name in _MODULES:
            return _importlib.import_module(f".{name}", __name__)
        if name == "__version__":
            return _importlib.import_module("importlib.metadata").version(__name__)
        if name == "__all__" or not name.startswith("_") or name[1:2].isupper():
            found = vars(_importlib.import_module("._public", __name__))
            public = {key: thing for key, thing in found.items() if not key.startswith("_")}
            globals().update(public, __all__=list(public))
            if name.startswith("_") and (stored := _find_stored(name)):  # A pickle asks for it.
                return stored
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted([*__getattr__("__all__"), *_EXTRAS])
