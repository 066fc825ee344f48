"""Seasons as waves. The lowest harmonics of the shortest period drift, and the rest are fixed."""

import functools
import math
import numbers
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._inputs import require
from .._linalg import DType

MIN_PERIODS_FOR_A_SEASON = 1.5

# Each drifting harmonic takes two states, and the work grows with their square.
MAX_DRIFTING_HARMONICS = 12
# The highest harmonic of the shortest period, which is enough for the hours of a week.
_HIGHEST_OF_SHORTEST = 84
# That of a longer one. If it is a whole number of shortest periods, as a week is of days, it has to
# say how those differ in shape. Otherwise, as for a year, it is smooth.
_HIGHEST_OF_MULTIPLE, _HIGHEST_OF_OTHER = 42, 19
# Harmonics from one of these up to the next share a prior variance.
_BANDS = (3, 8, 20, 43)


class Waves(NamedTuple):
    """Cosines and sines, with the period and the harmonic of each column."""

    values: Float[Array, "rows k"]
    periods: Float[Array, " k"]
    harmonics: Float[Array, " k"]


def checked_periods(period: Any) -> tuple[float, ...]:
    """The distinct periods of more than one step, shortest first."""
    given = period.tolist() if isinstance(period, np.ndarray) else period
    periods: list[Any] = [
        x for x in (given if isinstance(given, list | tuple) else [given]) if x is not None
    ]
    require(
        all(
            isinstance(x, numbers.Real)
            and not isinstance(x, bool)
            and (x == 1 or 2 <= float(x) < math.inf)
            for x in periods
        ),
        "period must be a number of at least 2 steps or a tuple of them, not traced, or 1 or None "
        f"for no season; got {period!r}",
    )
    return tuple(sorted({float(x) for x in periods} - {1.0}))


@functools.lru_cache(maxsize=4)
def waves_for(periods: tuple[float, ...], rows: int, dtype: DType) -> tuple[Waves, Waves]:
    """The waves that drift, and those that are fixed. No frequency appears twice."""
    drifting: list[tuple[float, int]] = []
    fixed: list[tuple[float, int]] = []
    for period in periods:
        highest = _HIGHEST_OF_OTHER if period % periods[0] else _HIGHEST_OF_MULTIPLE
        if period == periods[0] and period % 1 == 0:
            highest = _HIGHEST_OF_SHORTEST
        elif period == periods[0]:
            highest = _HIGHEST_OF_MULTIPLE
        taken = [harmonic / other for other, harmonic in drifting + fixed]
        for harmonic in range(1, min(int(period / 2), highest) + 1):
            if period == periods[0] and harmonic <= MAX_DRIFTING_HARMONICS:
                drifting.append((period, harmonic))
            elif not any(math.isclose(harmonic / period, other) for other in taken):
                fixed.append((period, harmonic))
    return _waves(drifting, rows, dtype), _waves(fixed, rows, dtype)


def bands_of(waves: Waves) -> tuple[int, ...]:
    """For each column of concrete waves, the number of its band of harmonics."""
    keys = list(zip(waves.periods.tolist(), np.digitize(waves.harmonics, _BANDS), strict=True))
    return tuple(map(sorted(set(keys)).index, keys))


def _waves(wanted: list[tuple[float, int]], rows: int, dtype: DType) -> Waves:
    # The sine of a wave of two steps is always zero.
    columns = [(p, j, phase) for p, j in wanted for phase in (0, 0.25) if not phase or 2 * j != p]
    periods, harmonics, phases = np.array(columns, float).reshape(-1, 3).T
    turns = np.arange(rows)[:, None] * harmonics / periods - phases
    values = np.cos(2 * np.pi * turns)
    return Waves(*(x.astype(dtype) for x in (values, periods, harmonics)))
