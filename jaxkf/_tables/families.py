"""A model's family in a table: its spelling, and its results on the scale of the values."""

from typing import Any

import jax
import numpy as np

from .. import families
from .._statespace.dispatch import Method
from .._statespace.families import Density
from .._statespace.families.binomial import Binomial
from .._statespace.families.log_link import LogLink
from .._statespace.forecasting import forecast_of
from .._statespace.inference import problem_of
from .._statespace.model import Model
from .._statespace.system import checked
from ..components import Components
from .intervals import with_intervals
from .reading.source import Source, TableError

_SPELLINGS = "poisson, negative_binomial, binomial, binomial:TRIALS or gamma"


def with_family(source: Source, spec: Components, family: Any) -> Components:
    """The model under a family, which is text, one of `jaxkf.families` or None."""
    try:
        if family is not None:
            spec = spec.observed(_parsed(family) if isinstance(family, str) else family)
    except ValueError as error:
        raise TableError(f"{source.option('family', family)}: {error}") from None
    own = spec._observed
    if own is not None and (own.per_step() or not isinstance(own, LogLink | Binomial)):
        raise TableError(
            f"a table's family must be {_SPELLINGS}, and the same at every step; for any other, "
            "use jaxkf.fit"
        )
    return spec


def _parsed(text: str) -> Any:
    name, *arguments = text.strip().lower().replace("-", "_").replace(" ", "_").split(":")
    if name == "binomial" and len(arguments) == 1 and arguments[0].isdecimal():
        return families.binomial(float(arguments[0]))
    if arguments or name not in ("poisson", "negative_binomial", "binomial", "gamma"):
        raise ValueError(f"write it as {_SPELLINGS}")
    return getattr(families, name)()


def impossible(family: Density, values: np.ndarray) -> np.ndarray:
    """Which of the values the family cannot produce."""
    with np.errstate(invalid="ignore"):
        return np.isfinite(values) & family.is_impossible(values)


def forecast_at(model: Model, y: Any, steps: Any, levels: Any) -> dict[str, Any]:
    """The moments and the intervals at some steps, all of which come after the last value of y."""
    model, y = checked(model, y)
    every: Any = forecast_of(Method("factored"), len(y), problem_of(model, y), np.int32(0))
    own = jax.tree.map(lambda x: x[steps], every._predictive)
    moments, quantiles = own.moments(), jax.vmap(own.quantile)
    found = {"mean": moments.mean, "std": moments.std}
    found |= {"lower": quantiles((1 - levels) / 2), "upper": quantiles((1 + levels) / 2)}
    return {name: x[..., 0] for name, x in found.items()}


def expected_values(
    family: Density, mean: np.ndarray, std: np.ndarray, levels: list[float]
) -> dict[str, np.ndarray]:
    """The columns of the values' expectation, given the moments of the signal."""
    if not isinstance(family, Binomial):
        exposure = np.log(getattr(family, "exposure", 1.0))
        return with_intervals(mean + exposure, std, levels, log=True)

    def expected(signal: np.ndarray) -> np.ndarray:
        return family.trials * np.exp(-np.logaddexp(0, -signal))

    with np.errstate(invalid="ignore"):
        signal = with_intervals(mean, std, levels)
        nodes, shares = np.polynomial.hermite_e.hermegauss(40)
        values = expected(signal["mean"][..., None] + signal["std"][..., None] * nodes)
        centre = np.average(values, axis=-1, weights=shares)
        spread = np.sqrt(np.average((values - centre[..., None]) ** 2, axis=-1, weights=shares))
        return {name: expected(x) for name, x in signal.items()} | {"mean": centre, "std": spread}
