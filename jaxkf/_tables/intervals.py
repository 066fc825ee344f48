"""The columns of an estimate: its mean, its standard deviation and its intervals."""

from statistics import NormalDist
from typing import Any

import numpy as np

from .reading.source import Source, TableError


def checked_levels(source: Source, level: Any) -> list[float]:
    """The probabilities of one interval or several."""
    levels = list(level) if np.ndim(level) == 1 and len(level) else [level]
    for each in levels:
        if not (isinstance(each, int | float | np.floating) and 0 < each < 1 - 1e-15):
            raise TableError(
                f"{source.option('level', each)} must lie between 0 and 1, such as 0.95"
            )
    return list(map(float, levels))


def percent(level: float) -> str:
    """A probability as a percentage, without its sign."""
    return f"{100 * level:.10g}"


def moments(mean: np.ndarray, std: np.ndarray, log: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a std, blank where nothing is known. With `log`, those of the exponential."""
    mean, std = (np.where(np.isinf(std), np.nan, x) for x in (mean, std))
    if not log:
        return mean, std
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.exp(mean + np.nan_to_num(std) ** 2 / 2)
        return mean, mean * np.sqrt(np.expm1(std**2))


def suffixes(levels: list[float]) -> dict[str, float]:
    """What the columns of each level end in: nothing for the last and, of several, as `_80`."""
    each = sorted(levels) if len(set(levels)) > 1 else []
    return {"": levels[-1]} | {f"_{percent(level)}": level for level in each}


def distinct_levels(levels: list[float]) -> np.ndarray:
    """The level of each of the `suffixes`."""
    return np.array(list(suffixes(levels).values()))


def forecast_columns(found: dict[str, np.ndarray], levels: list[float]) -> dict[str, np.ndarray]:
    """The columns of a forecast whose ends have a second axis of `distinct_levels`."""
    columns = {name: found[name] for name in ("mean", "median", "std")}
    for at, suffix in enumerate(suffixes(levels)):
        columns |= {end + suffix: found[end][:, at] for end in ("lower", "upper")}
    return columns


def with_intervals(
    mean: np.ndarray, std: np.ndarray, levels: list[float], log: bool = False
) -> dict[str, np.ndarray]:
    """`lower` and `upper` are for the last level. Of several, each has its pair, as `lower_80`."""
    columns = dict(zip(("mean", "std"), moments(mean, std, log), strict=True))
    mean, std = moments(mean, std)
    for suffix, level in suffixes(levels).items():
        reach = NormalDist().inv_cdf((1 + level) / 2) * std
        for name, end in (("lower", mean - reach), ("upper", mean + reach)):
            with np.errstate(over="ignore"):
                columns[name + suffix] = np.exp(end) if log else end
    return columns
