"""A model and its family from their spelling in text, such as trend+seasonal:12 and poisson."""

import functools
import operator
from dataclasses import dataclass
from typing import Any

from .. import components, families
from .._auto.features import checked_periods
from .._statespace.families.binomial import Binomial
from .._statespace.families.log_link import LogLink
from ..components import Components
from .reading.grid import Grid
from .reading.source import Source, TableError, mention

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
_SPELLINGS = "poisson, negative_binomial, binomial, binomial:TRIALS or gamma"


@dataclass(frozen=True)
class Auto:
    """The model that `auto_forecast` chooses for each series."""

    periods: tuple[float, ...]


def model_option(source: Source, text: str) -> str:
    """A model as this user would ask for it."""
    return source.option("model" if source.is_file else "spec", text)


def squeezed(text: str) -> str:
    return "".join(text.lower().split())


def _is_auto(spec: Any) -> bool:
    return isinstance(spec, str) and squeezed(spec).split(":")[0] == "auto"


def forecaster_for(grid: Grid, spec: Any, family: Any = None) -> Components | Auto:
    """A model to forecast with: any of `model_for`, or auto or auto:PERIOD."""
    source = grid.records.source
    if not _is_auto(spec):
        return model_for(source, spec, family)
    if family is not None:
        raise TableError(
            f"{model_option(source, spec)} chooses its own family; leave out "
            f"{source.option('family', family)}, or name a model, as in "
            f"{model_option(source, 'level')}"
        )
    if given := [_number(text) for text in squeezed(spec).split(":")[1:]]:
        if not all(period is not None and (period == 1 or period >= 2) for period in given):
            raise TableError(
                f"{model_option(source, spec)}: write it as auto, or as auto:PERIOD or "
                "auto:PERIOD:PERIOD with periods of at least 2 steps, or 1 for no season"
            )
        return Auto(checked_periods(given))
    periods, other = grid.step.periods, model_option(source, "auto:PERIOD")
    if not periods:
        mention(
            f"a step of {grid.step} suggests no season, so none is tried; for one, pass {other}"
        )
    else:
        longer = "".join(f", and one of {x:.10g} if the history allows" for x in periods[1:])
        mention(
            f"with a value every {grid.step}, a season of period {periods[0]:.10g} is tried"
            f"{longer}; for another, pass {other}"
        )
    return Auto(periods)


def model_for(source: Source, spec: Any, family: Any = None) -> Components:
    """The model that a user gave for a table, as components or as text."""
    if _is_auto(spec):
        raise TableError(
            f"{model_option(source, spec)} averages several models, so it has no parameters to "
            f"show; here name one, as in {model_option(source, 'trend+seasonal:12')}"
        )
    if isinstance(spec, str):
        spec = parse_model(spec, model_option(source, spec))
    if not isinstance(spec, Components):
        raise TableError(
            "spec must be a sum of jaxkf.components, such as trend(), or text such as "
            f"'trend+seasonal:12'; got {type(spec).__name__}"
        )
    if "regression" in spec.states:
        raise TableError("spec may not hold a regression; name its columns in regressors instead")
    if "matern" in spec.states:
        raise TableError("spec may not hold a matern, as a table's steps are even; use jaxkf.fit")
    if spec._outputs is not None or spec._known_errors is not None:
        raise TableError(
            "spec must be for one output with one noise variance, as each series of a table is "
            "fitted by itself; use jaxkf.fit"
        )
    try:
        if family is not None:
            spec = spec.observed(_parse_family(family) if isinstance(family, str) else family)
    except ValueError as error:
        raise TableError(f"{source.option('family', family)}: {error}") from None
    own = spec._observed
    if own is not None and (own.per_step() or not isinstance(own, LogLink | Binomial)):
        raise TableError(
            f"a table's family must be {_SPELLINGS}, and the same at every step; for any other, "
            "use jaxkf.fit"
        )
    return spec


def periods_of(spec: Components | Auto) -> list[float]:
    """The periods of a model's seasons."""
    if isinstance(spec, Auto):
        return list(spec.periods)
    return [period for x in spec._blocks if (period := getattr(x, "period", None))]


def has_season(spec: Components | Auto) -> bool:
    return bool(periods_of(spec))


def parse_model(text: str, option: str = "model") -> Components:
    """The sum of the components that a text names. `option` is what an error calls the text."""
    try:
        spec = functools.reduce(operator.add, map(_component, squeezed(text).split("+")))
    except ValueError as error:
        raise TableError(f"{option}: {error}") from None
    if (states := max(part.stop for part in spec.states.values())) > MOST_STATES:
        raise TableError(
            f"{option} has {states:,} states, and the limit is {MOST_STATES}; give a long "
            "season as a few waves, as in fourier:365.25:6"
        )
    return spec


def _component(term: str) -> Components:
    if term == "trend:damped":
        return components.trend(damped=True)
    name, *arguments = term.split(":")
    if name == "auto":
        raise ValueError("auto stands alone, and takes no further components")
    if name not in _FORMS:
        forms = ", ".join(form for form, _ in _FORMS.values())
        raise ValueError(
            f"{name!r} is no component; take auto, which chooses a model, or join "
            f"any of these with +: {forms}"
        )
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


def _parse_family(text: str) -> Any:
    name, *arguments = text.strip().lower().replace("-", "_").replace(" ", "_").split(":")
    if name == "binomial" and len(arguments) == 1 and arguments[0].isdecimal():
        return families.binomial(float(arguments[0]))
    if arguments or name not in ("poisson", "negative_binomial", "binomial", "gamma"):
        raise ValueError(f"write it as {_SPELLINGS}")
    return getattr(families, name)()
