"""Open pickles of format 1, which name classes by the private files that then held them."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from ._stored import BY_NAME

# These modules held classes, or were the packages of those that did.
_OLD_MODULES = """_moments _gaussian _status _statespace.linear _statespace.results
_nonlinear.transform _regression.fitting _regression.fold _regression.polynomial
_regression.posterior _regression.priors _fitting.result _fitting.structure _fitting.blocks
_learning _learning.constraints"""
_MOVED = {f"jaxkf.{name}" for name in _OLD_MODULES.split()}


class MovedModules:
    """The last of Python's module finders, so it is asked only for modules that are gone."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        importlib.import_module("jaxkf._public")  # This defines every class.
        vars(module).update(BY_NAME)
