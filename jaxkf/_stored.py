"""The names under which classes are pickled, none of which depends on where its file lies.

A public class goes by its public name, and a private one inside it by ``_Name``. Format 1 named the
private files, which `_moved` stands in for. Format 2 named attributes of the package itself. Now a
pickle calls `jaxkf._Blank` with the name, which leaves each class the module that has its source.
"""

import inspect
from types import ModuleType
from typing import Any

import numpy as np

from . import _public
from ._auto.mixture import Tails
from ._auto.paths import Errors
from ._auto.result import AutoForecast, added_since
from ._components.across import Across
from ._components.arima import Arima
from ._components.autoregression import Autoregression
from ._components.custom import Custom
from ._components.cycle import Cycle
from ._components.factors import Factors
from ._components.fourier import Fourier
from ._components.level import Level
from ._components.matern import Matern, MaternProcess
from ._components.model import ComponentModel, Sources
from ._components.regression import Regression
from ._components.seasonal import Seasonal
from ._components.trend import Trend
from ._components.vector_autoregression import VectorAutoregression
from ._gaussian import Gaussian, Known
from ._optimiser import constraints
from ._regression.fold import Fold
from ._regression.posterior import Path
from ._regression.priors import Prior
from ._statespace import sampling
from ._statespace.families import custom
from ._statespace.families.binomial import Binomial
from ._statespace.families.log_link import Gamma, NegativeBinomial, Poisson
from ._statespace.families.predictive import Predictive
from ._statespace.function import restored
from ._statespace.model import KnownStructure, Model
from ._statespace.results import FamilyForecast, MixtureForecast
from ._statespace.switching.mixture import Mixture


def blank(name: str, *items: Any) -> Any:
    """An instance of a stored class, which `pickle` goes on to fill unless it is a tuple."""
    return NAMES[name].__new__(NAMES[name], *items)


# Stored fits hold these names, so never change one.
NAMES: dict[str, Any] = {
    "_Level": Level,
    "_Trend": Trend,
    "_Seasonal": Seasonal,
    "_Fourier": Fourier,
    "_Cycle": Cycle,
    "_Autoregression": Autoregression,
    "_Regression": Regression,
    "_Arima": Arima,
    "_Matern": Matern,
    "_Custom": Custom,
    "_Factors": Factors,
    "_VectorAutoregression": VectorAutoregression,
    "_Across": Across,
    "_ComponentModel": ComponentModel,
    "_Process": MaternProcess,
    "_Sources": Sources,
    "_Poisson": Poisson,
    "_NegativeBinomial": NegativeBinomial,
    "_Binomial": Binomial,
    "_Gamma": Gamma,
    "_CustomFamily": custom.Custom,
    "_OnKeyData": custom.OnKeyData,
    "_Predictive": Predictive,
    "_FamilyForecast": FamilyForecast,
    "_Mixture": Mixture,
    "_SwitchingForecast": MixtureForecast,
    "_Simulation": sampling.Path,
    "_Free": constraints.Free,
    "_Positive": constraints.Positive,
    "_Covariance": constraints.Covariance,
    "_Bounded": constraints.Bounded,
    "_Period": constraints.Period,
    "_Autoregressive": constraints.Autoregressive,
    "_Probabilities": constraints.Probabilities,
    "_Stable": constraints.Stable,
    "_Tails": Tails,
    "_Errors": Errors,
    "_Fold": Fold,
    "_Path": Path,
    "_Prior": Prior,
    "_Function": restored,
    "_Blank": blank,
}
"""Every class and function that a pickle may name. The public classes are added below."""


def _add_classes(module: ModuleType) -> None:
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.isclass(thing):
            NAMES[name] = thing
        elif inspect.ismodule(thing):
            _add_classes(thing)


_add_classes(_public)
_NAME_OF = {thing: name for name, thing in NAMES.items()}
for _function in restored, blank:
    _function.__module__, _function.__qualname__ = "jaxkf", _NAME_OF[_function]


def reduced(thing: Any, protocol: Any) -> Any:
    """What `pickle` is to store for an instance of a record or of a named tuple."""
    if (name := _NAME_OF.get(type(thing))) is None:  # It may be of a user's own subclass.
        return object.__reduce_ex__(thing, protocol)
    if isinstance(thing, tuple):
        return blank, (name, *thing)
    state = dict(vars(thing))
    state.pop("_draw", None)  # A forecast's model may hold functions that cannot be pickled.
    if state.get("_known") is not None:  # Its class need not be stored.
        state["_known"] = state["_known"]._asdict()
    return blank, (name,), state


def upgraded(thing: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """The fields of a record as they are today, from those in a pickle of any format."""
    state = dict(stored)
    if isinstance(known := state.get("_known"), dict):
        state["_known"] = (Known if isinstance(thing, Gaussian) else KnownStructure)(**known)
    elif isinstance(thing, Gaussian) and state.keys() & {"_typed", "_pattern", "_flat_states"}:
        # Formats 1 and 2 kept each of these facts by itself, if it was known.
        state["_known"] = Known(
            dtype=state.pop("_typed", state["mean"].dtype),
            pattern=state.pop("_pattern", None),
            diffuse_states=state.pop("_flat_states", None),
        )
    elif isinstance(thing, AutoForecast) and "median" not in state:
        state = added_since(state)
    elif isinstance(thing, Tails):
        state.setdefault("passes", np.zeros(np.shape(state["doubt"]), bool))
    elif isinstance(thing, Model) and "_patterns" in state:
        dtype, patterns = state.pop("_typed"), state.pop("_patterns")
        for name in "transition", "observation":
            if callable(state[name]):
                patterns = patterns | {name: state[name].patterns()}
        state["_known"] = KnownStructure(dtype, patterns, state.pop("_definite", False))
    return state
