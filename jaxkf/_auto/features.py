"""Features whose weights are alike, and how the features of `auto_forecast` are checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._inputs import as_array, is_traced, require, shape_error
from .._linalg import DType
from .._pytree import record, static
from .scales import mean_where

FAR = 10.0
"""A feature is far outside its past range if it changes by this many times its greatest change."""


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


def checked_features(given: Any, y: Array, steps: int, dtype: DType) -> tuple[Any, tuple[int, ...]]:
    """The features as a matrix, and the number of each column's group."""
    rows = len(y) + steps
    if given is None:
        return np.zeros((rows, 0), dtype), ()
    values = as_array("features", given.values if isinstance(given, Features) else given, dtype)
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
    return values, tuple(map(list(dict.fromkeys(groups)).index, groups))


def membership(groups: tuple[int, ...], dtype: DType) -> Float[np.ndarray, "k groups"]:
    """One where a column is in a group."""
    return np.eye(max(groups, default=-1) + 1, dtype=dtype)[list(groups)]


def without_units(
    features: Float[Array, "rows k"], groups: tuple[int, ...], seen: Bool[Array, " rows"]
) -> Float[Array, "rows k"]:
    """Changes from the usual value, as shares of the greatest in the same group.

    That value is zero for a feature that is mostly zero, and otherwise its mean. In a group that
    never changed while y was seen, any change is beyond `FAR`.
    """
    if not groups:
        return features
    # Measured from the first row, a constant feature is exactly zero.
    first, mean = features[jnp.argmax(seen)], jax.vmap(mean_where, (None, 1))
    changes = features - first[None]
    is_rare = mean(seen, (features == 0).astype(features.dtype)) > 0.5
    changes -= jax.lax.stop_gradient(jnp.where(is_rare, -first, mean(seen, changes)))[None]
    changes = jnp.where(jnp.isfinite(changes), changes, 0.0)
    greatest = jnp.max(jnp.where(seen[:, None], abs(changes), 0.0), axis=0)
    same_group = np.equal.outer(groups, groups)
    greatest = jax.lax.stop_gradient(jnp.max(jnp.where(same_group, greatest[None], 0.0), axis=1))
    shares = changes * la.inverse_where(greatest > 0, greatest)[None]
    return jnp.where(greatest[None] > 0, shares, 2 * FAR * jnp.sign(changes))
