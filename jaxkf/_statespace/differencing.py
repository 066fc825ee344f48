"""The differences of a series, which take the unit roots out of an integrated process."""

from collections.abc import Sequence

import jax
from jaxtyping import Array


def differenced(x: Array, lags: Sequence[int], axis: int) -> Array:
    """The change over each lag in turn. It is shorter by their sum."""
    for lag in lags:
        rows = x.shape[axis]
        late = jax.lax.slice_in_dim(x, min(lag, rows), rows, axis=axis)
        x = late - jax.lax.slice_in_dim(x, 0, max(rows - lag, 0), axis=axis)
    return x
