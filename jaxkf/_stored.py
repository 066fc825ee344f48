"""The names under which classes are pickled, none of which depends on where its file lies.

A public class goes by its public name, and a private one inside it by ``jaxkf._Name``.
"""

import inspect
from types import ModuleType
from typing import Any

from . import _public
from ._components import arima, blocks, matern, model
from ._nonlinear.function import restored
from ._optimiser import constraints
from ._regression.fold import Fold
from ._regression.posterior import Path
from ._regression.priors import Prior

# Stored fits hold these names, so never change one.
_PRIVATE: dict[str, Any] = {
    "_Level": blocks.Level,
    "_Trend": blocks.Trend,
    "_Seasonal": blocks.Seasonal,
    "_Fourier": blocks.Fourier,
    "_Cycle": blocks.Cycle,
    "_Autoregression": blocks.Autoregression,
    "_Regression": blocks.Regression,
    "_Arima": arima.Arima,
    "_Matern": matern.Matern,
    "_ComponentModel": model.ComponentModel,
    "_Process": model.Process,
    "_Sources": model.Sources,
    "_Free": constraints.Free,
    "_Positive": constraints.Positive,
    "_Covariance": constraints.Covariance,
    "_Bounded": constraints.Bounded,
    "_Period": constraints.Period,
    "_Autoregressive": constraints.Autoregressive,
    "_Stable": constraints.Stable,
    "_Fold": Fold,
    "_Path": Path,
    "_Prior": Prior,
    "_Function": restored,
}
NAMES: dict[str, Any] = {}
"""All of them, by their own names."""


def _name_classes(module: ModuleType, home: str) -> None:
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.isclass(thing):
            thing.__module__, NAMES[name] = home, thing
        elif inspect.ismodule(thing):
            _name_classes(thing, thing.__name__)


_name_classes(_public, "jaxkf")
for _name, _thing in _PRIVATE.items():
    _thing.__module__, _thing.__qualname__, NAMES[_name] = "jaxkf", _name, _thing
