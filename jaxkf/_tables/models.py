"""A model from its spelling in text, such as trend+seasonal:12."""

import functools
import operator
from typing import Any

from .. import components
from .source import Source, TableError

MOST_STATES = 200
_FORMS = {
    "level": ("level", [0]),
    "trend": ("trend or trend:damped", [0]),
    "seasonal": ("seasonal:PERIOD", [1]),
    "fourier": ("fourier:PERIOD:HARMONICS", [1, 2]),
    "cycle": ("cycle:SHORTEST:LONGEST", [0, 1, 2]),
    "autoregression": ("autoregression:ORDER", [0, 1]),
    "arima": ("arima:p:d:q or arima:p:d:q:P:D:Q:PERIOD, and then any :constant or :noise", [3, 7]),
}


def model_for(source: Source, spec: Any) -> components.Components:
    """The model that a user gave for a table, as components or as text."""
    if isinstance(spec, str):
        return parse_model(spec, source.option("spec" if source.lines is None else "model", spec))
    if not isinstance(spec, components.Components):
        raise TableError(
            "spec must be a sum of jaxkf.components, such as trend(), or text such as "
            f"'trend+seasonal:12'; got {type(spec).__name__}"
        )
    if "regression" in spec.states:
        raise TableError("spec may not hold a regression; name its columns in regressors instead")
    if "matern" in spec.states:
        raise TableError("spec may not hold a matern, as a table's steps are even; use jaxkf.fit")
    return spec


def has_season(spec: components.Components) -> bool:
    """Whether a model holds a pattern of fixed period."""
    return any(getattr(block, "period", 0) for block in spec._blocks)


def parse_model(text: str, option: str = "model") -> components.Components:
    """The sum of the components named, each with the arguments of its function.

    `option` is what an error calls the text.
    """
    try:
        terms = "".join(text.lower().split()).split("+")
        spec = functools.reduce(operator.add, map(_component, terms))
    except ValueError as error:
        raise TableError(f"{option}: {error}") from None
    if (states := max(part.stop for part in spec.states.values())) > MOST_STATES:
        raise TableError(
            f"{option} has {states:,} states, and the limit is {MOST_STATES}; give a long "
            "season as a few waves, as in fourier:365.25:6"
        )
    return spec


def _component(term: str) -> components.Components:
    if term == "trend:damped":
        return components.trend(damped=True)
    name, *arguments = term.split(":")
    if name not in _FORMS:
        forms = ", ".join(form for form, _ in _FORMS.values())
        raise ValueError(f"{name!r} is no component; join any of these with +: {forms}")
    form, counts = _FORMS[name]
    flags = {}
    while name == "arima" and arguments[-1:] in (["constant"], ["noise"]):
        flags[arguments.pop()] = True
    numbers: Any = list(map(_number, arguments))
    if len(numbers) not in counts or None in numbers:
        raise ValueError(f"write {term!r} as {form}")
    if name == "arima":
        return components.arima(numbers[:3], numbers[3:] or None, **flags)
    return getattr(components, name)(*numbers)


def _number(text: str) -> Any:
    if not text.replace(".", "", 1).isdecimal() or len(text) > 12:
        return None
    return float(text) if "." in text else int(text)
