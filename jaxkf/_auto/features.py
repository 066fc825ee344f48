"""The columns that explain a series: the waves of its seasons, and the user's features.

The lowest harmonics of the shortest period have weights that drift. All other weights are fixed.
"""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._inputs import as_array, check_observations, float_type, is_traced, require, shape_error
from .._pytree import record, static
from .rows import mean_where

FAR = 10.0
"""A feature is far outside its past range if it changes by this many times its greatest change."""

MIN_PERIODS_FOR_A_SEASON = 1.5

# Each drifting harmonic takes two states, and the work grows with their square.
MAX_DRIFTING_HARMONICS = 12
# The highest harmonic of the shortest period, which is enough for the hours of a week.
_HIGHEST_OF_SHORTEST = 84
# That of a longer one. If it is a whole number of shortest periods, as a week is of days, it has to
# say how those differ in shape. Otherwise, as for a year, it is smooth.
_HIGHEST_OF_MULTIPLE, _HIGHEST_OF_OTHER = 42, 19
_BANDS = (3, 8, 20, 43)  # Harmonics from one of these up to the next share a prior variance.


@record
class Features:
    """Named features in groups, from `holiday_features`. `numpy.asarray` gives the `values`.

    `auto_forecast` learns one prior variance for each group, so that what is rarely seen is shrunk
    as much as its like.

    Attributes:
        values: a row for each step, (rows, k).
        names: what each column is.
        groups: for each column, the name of its group.
    """

    values: Float[Array | np.ndarray, "rows k"]
    names: tuple[str, ...] = static()
    groups: tuple[str, ...] = static()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype)


class Waves(NamedTuple):
    """Cosines and sines, with the period and the harmonic of each column."""

    values: Float[Array, "rows k"]
    periods: Float[Array, " k"]
    harmonics: Float[Array, " k"]


def checked_periods(period: Any) -> tuple[float, ...]:
    """The distinct periods of more than one step, shortest first."""
    given = period.tolist() if isinstance(period, np.ndarray) else period
    periods: Any = given if isinstance(given, list | tuple) else [given]
    periods = [x for x in periods if x is not None]
    are_numbers = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in periods)
    require(
        are_numbers and all(x == 1 or 2 <= float(x) < math.inf for x in periods),
        "period must be a number of at least 2 steps or a tuple of them, not traced, or 1 or None "
        f"for no season; got {period!r}",
    )
    return tuple(sorted({float(x) for x in periods} - {1.0}))


@functools.lru_cache(maxsize=4)
def waves_for(periods: tuple[float, ...], rows: int, dtype: la.DType) -> tuple[Waves, Waves]:
    """The waves that drift, and those that are fixed. No frequency appears twice."""
    drifting: list[tuple[float, int]] = []
    fixed: list[tuple[float, int]] = []
    for period in periods:
        highest = _HIGHEST_OF_OTHER if period % periods[0] else _HIGHEST_OF_MULTIPLE
        if period == periods[0] and period % 1 == 0:
            highest = _HIGHEST_OF_SHORTEST
        taken = [harmonic / other for other, harmonic in drifting + fixed]
        for harmonic in range(1, min(int(period / 2), highest) + 1):
            if period == periods[0] and harmonic <= MAX_DRIFTING_HARMONICS:
                drifting.append((period, harmonic))
            elif not any(math.isclose(harmonic / period, other) for other in taken):
                fixed.append((period, harmonic))
    return _waves(drifting, rows, dtype), _waves(fixed, rows, dtype)


def _waves(wanted: list[tuple[float, int]], rows: int, dtype: la.DType) -> Waves:
    # The sine of a wave of two steps is always zero.
    columns = [(p, j, phase) for p, j in wanted for phase in (0, 0.25) if not phase or 2 * j != p]
    periods, harmonics, phases = np.array(columns, float).reshape(-1, 3).T
    turns = np.arange(rows)[:, None] * harmonics / periods - phases
    values = np.cos(2 * np.pi * turns)
    return Waves(*(x.astype(dtype) for x in (values, periods, harmonics)))


def numbered_groups(fixed: Waves, groups: Sequence[Any]) -> tuple[int, ...]:
    """A number for each fixed wave's band of harmonics, and then for each feature's group."""
    bands = zip(fixed.periods.tolist(), np.digitize(fixed.harmonics, _BANDS).tolist(), strict=True)
    labels = [*bands, *groups]
    return tuple(map(list(dict.fromkeys(labels)).index, labels))


def checked_data(y: Any, given: Any, steps: int) -> tuple[Any, Any, Sequence[Any]]:
    """y as a vector, the `given` features as a matrix, and each column's group."""
    y = as_array("y", y, float_type(y))
    if y.ndim == 0 or y.shape[1:] not in ((), (1,)):
        error = shape_error("y", y.shape, ("T",), ("T", 1))
        raise ValueError(f"{error}. For many series use jaxkf.batch")
    check_observations("y", y)
    y, rows = y.reshape(-1), len(y) + steps
    if given is None:
        return y, np.zeros((rows, 0), y.dtype), ()
    values = as_array("features", given.values if isinstance(given, Features) else given, y.dtype)
    if values.ndim not in (1, 2) or len(values) != rows:
        error = shape_error("features", values.shape, (rows,), (rows, "k"))
        raise ValueError(
            f"{error}. They need a row for each of the {len(y)} of y and the {steps} steps ahead"
        )
    values = values[:, None] if values.ndim == 1 else values
    if not is_traced(values):
        require(~np.isinf(values), "features hold an infinite value; write NaN for a missing one")
        require(
            ~np.isnan(values[len(y) :]),
            "features are missing (NaN) in the steps ahead; supply them, or forecast fewer steps",
        )
    groups: Any = given.groups if isinstance(given, Features) else range(values.shape[1])
    require(len(groups) == values.shape[1], "features must have one of groups for each column")
    return y, values, groups


def is_mostly_zero(features: Float[Array, "rows k"], seen: Array) -> Bool[Array, " k"]:
    """Whether each feature is that of an event, such as a holiday."""
    return jax.vmap(mean_where, (None, 1))(seen, (features == 0).astype(features.dtype)) > 0.5


def without_units(features: Float[Array, "rows k"], groups: tuple[int, ...], seen: Array) -> Array:
    """Changes from the usual value, as shares of the greatest in the same group.

    That value is zero for a feature that is mostly zero, and otherwise its mean. In a group that
    never changed while y was seen, any change is beyond `FAR`.
    """
    if not groups:
        return features
    # Measured from the first row, a constant feature is exactly zero.
    first = features[jnp.argmax(seen)]
    changes = features - first[None]
    mean = jax.vmap(mean_where, (None, 1))(seen, changes)
    changes -= jax.lax.stop_gradient(jnp.where(is_mostly_zero(features, seen), -first, mean))[None]
    changes = jnp.where(jnp.isfinite(changes), changes, 0.0)
    greatest = jnp.max(jnp.where(seen[:, None], abs(changes), 0.0), axis=0)
    same_group = np.equal.outer(groups, groups)
    greatest = jax.lax.stop_gradient(jnp.max(jnp.where(same_group, greatest[None], 0.0), axis=1))
    shares = changes * la.inverse_where(greatest > 0, greatest)[None]
    return jnp.where(greatest[None] > 0, shares, 2 * FAR * jnp.sign(changes))
