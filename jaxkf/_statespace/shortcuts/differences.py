"""The likelihood of an integrated process, such as an ARIMA, from the differences of the series.

Without gaps, the first observations only fix the diffuse states, and the rest say what their
differences say. The likelihood is the same, needs no diffuse state, and takes a fraction of the
time.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _running as running
from ..._inputs import is_traced
from ..differencing import differenced
from ..summary import Terms


def loses_information(y: Float[Array, "*series T 1"], lags: Sequence[int]) -> Array:
    """For each series, whether differencing would: it has a gap inside it, or is too short."""
    xp: Any = jnp if is_traced(y) else np
    observed = ~xp.isnan(y[..., 0])
    count = xp.sum(observed, axis=-1, dtype=np.int32)
    pairs = xp.sum(observed[..., 1:] & observed[..., :-1], axis=-1, dtype=np.int32)
    return (count > 0) & ((pairs < count - 1) | (count <= sum(lags)))


def terms(
    y: Float[Array, "T 1"],
    lags: Sequence[int],
    *,
    of_series: Callable[[], Terms],
    of_differences: Callable[[Array], Terms],
    is_safe: bool,
) -> Terms:
    """The terms `of_series`, by way of those `of_differences` wherever that gives the same.

    Unless it `is_safe`, which says that this is known, the choice is made as the program runs.
    """
    if len(y) <= sum(lags):
        return of_series()

    def by_differences() -> Terms:
        found = of_differences(differenced(y, lags, axis=0))
        # Each diffuse output has S∞ = 1, and so adds only its share of the constant.
        diffuse = sum(lags) * jnp.any(~jnp.isnan(y)).astype(y.dtype)
        value = found.log_likelihood - diffuse * (math.log(2 * math.pi) / 2)
        return found._replace(log_likelihood=value, diffuse=diffuse)

    if is_safe:
        return by_differences()
    return jax.lax.cond(running.any_series(loses_information(y, lags)), of_series, by_differences)
