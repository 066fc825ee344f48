"""Open pickles of format 1, which name classes by the private files that then held them."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from ._stored import find

# For each old module, the classes that it held. Packages are listed for their children.
_MOVED = {
    "jaxkf._moments": "Moments",
    "jaxkf._gaussian": "Gaussian",
    "jaxkf._status": "Status",
    "jaxkf._statespace.linear": "LinearModel",
    "jaxkf._statespace.results": "Estimates Filtered",
    "jaxkf._nonlinear.transform": "Transformed",
    "jaxkf._regression.fitting": "RegressionFit",
    "jaxkf._regression.fold": "Fold",
    "jaxkf._regression.polynomial": "PolynomialFit",
    "jaxkf._regression.posterior": "Posterior Prediction Path",
    "jaxkf._regression.priors": "Prior",
    "jaxkf._fitting.result": "Fit",
    "jaxkf._fitting.structure": "Components",
    "jaxkf._fitting.blocks": "Level Trend Seasonal Fourier Cycle Autoregression Regression",
    "jaxkf._learning": "",
    "jaxkf._learning.constraints": "Free Positive Covariance Bounded Period Autoregressive Stable",
}


class MovedModules:
    """The last of Python's module finders, so it is asked only for modules that are gone."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        importlib.import_module("jaxkf._public")  # This defines every class.
        vars(module).update({name: find(name) for name in _MOVED[module.__name__].split()})
