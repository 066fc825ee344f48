"""Statistics of the rows that count, among others that are gaps or padding."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


def row_numbers(x: Array) -> Array:
    return jnp.arange(len(x), dtype=np.int32)


def last_row(counted: Bool[Array, " rows"]) -> Array:
    """The last counted row, or zero if there is none."""
    return jnp.max(jnp.where(counted, row_numbers(counted), 0))


def mean_where(counted: Bool[Array, " rows"], x: Float[Array, " rows"]) -> Array:
    """The mean of the counted entries, or zero if there is none."""
    return jnp.sum(jnp.where(counted, x, 0.0)) / jnp.maximum(jnp.sum(counted, dtype=x.dtype), 1)


def quantile_where(counted: Bool[Array, " rows"], x: Float[Array, " rows"], share: Any) -> Array:
    """A quantile of the counted entries, or infinity if there is none."""
    place = share * (jnp.sum(counted, dtype=x.dtype) - 1)
    return jnp.sort(jnp.where(counted, x, np.inf))[jnp.round(place).astype(np.int32).clip(0)]
