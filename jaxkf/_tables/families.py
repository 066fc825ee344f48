"""A model's family in a table: its spelling, and its results on the scale of the values."""

import functools
from typing import Any

import numpy as np

from .. import families
from .._statespace.families import Density
from .._statespace.families.binomial import Binomial
from .._statespace.families.log_link import LogLink
from ..components import Components
from .intervals import moments, suffixes, with_intervals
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


def expected_values(
    family: Density, mode: np.ndarray, std: np.ndarray, levels: list[float]
) -> dict[str, np.ndarray]:
    """The columns of the values' expectation, given the signal's mode and its Laplace spread.

    After a run of zeros that spread is wide, and all of it lies below the mode. So a rate gets the
    gamma distribution with that mode and curvature, and a share the beta. Both are exact for a
    level that does not move, where a lognormal would put the rate far above the counts.
    """
    from scipy import special  # It takes a tenth of a second to load, and only this needs it.

    if not family.is_discrete:
        return with_intervals(mode, std, levels, log=True)
    mode, std = moments(mode, std)
    with np.errstate(all="ignore"):
        precision = 1 / np.maximum(std, np.sqrt(np.finfo(float).eps)) ** 2
        if isinstance(family, Binomial):
            a, b = precision / special.expit(-mode), precision / special.expit(mode)
            mean, spread = family.trials * special.expit(mode), np.sqrt(b / a / (a + b + 1))
            quantile, unit = functools.partial(special.betaincinv, a, b), family.trials
        else:
            mean, spread = np.exp(mode) * getattr(family, "exposure", 1.0), std
            quantile, unit = functools.partial(special.gammaincinv, precision), mean / precision
        columns = {"mean": mean, "std": np.where(std == 0, 0, mean * spread)}
        for suffix, level in suffixes(levels).items():
            for end, share in ("lower", (1 - level) / 2), ("upper", (1 + level) / 2):
                columns[end + suffix] = np.where(std == 0, mean, unit * quantile(share))
    return columns
