"""Win back the digits that an ill-conditioned design costs, by reading the rows once more.

The score Aᵀ (z - A ξ) of the computed mean is summed in about one and a half times the working
precision, and one Newton step removes it (Björck's corrected semi-normal equations, 1987).
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import _linalg as la
from .rows import Rows, reduce_blocks

Pair = tuple[Array, Any]
"""A number as an unevaluated sum of a large and a small part."""


def refined(
    mean: Array, root: Array, penalty: Array, misfit: Array, lengths: Array, rows: Rows
) -> Array:
    """The mean, corrected if collinear columns or a very close fit may have cost it digits."""
    inflation = jnp.max(jnp.sum(root * root, axis=1) * lengths[:-1] ** 2)
    needed = (inflation > 1e2) | (lengths[-1] ** 2 > 1e5 * misfit)

    def correct() -> Array:
        zeros = jnp.zeros_like(mean)
        high, low = reduce_blocks(_add_score, (zeros, zeros), rows, mean)
        step = root @ (((high - penalty * mean) + low) @ root)
        return jnp.where(needed & jnp.all(jnp.isfinite(step)), mean + step, mean)

    return lax.cond(la.any_lane(needed), correct, lambda: mean)


def _add_score(score: Pair, block: Rows, mean: Array) -> Pair:
    seen = ~jnp.isnan(block.z)
    columns, z = jnp.where(seen[None, :], block.A.T, 0), jnp.where(seen, block.z, 0)
    residual = _tidy(_add((z, 0), _sum(_times(columns, -mean[:, None]), axis=0)))
    if block.var is not None:
        weight = jnp.where(seen, 1 / block.var, 0)
        high, low = _times(residual[0], weight)
        residual = _tidy((high, low + residual[1] * weight))
    high, low = _times(columns, residual[0][None, :])
    return _add(score, _sum((high, low + columns * residual[1][None, :]), axis=1))


def _times(a: Array, b: Array) -> Pair:
    """A product whose large part is exact, so that a fused multiply-add cannot alter it."""
    kind = jnp.finfo(a.dtype)
    a_high, b_high = (lax.reduce_precision(x, kind.nexp, (kind.nmant - 1) // 2) for x in (a, b))
    return a_high * b_high, a_high * (b - b_high) + (a - a_high) * b


def _sum(terms: Pair, axis: int) -> Pair:
    """Round the terms to a grid so coarse that they add up exactly (Rump's extraction)."""
    high, low = terms
    grid = 4 * jnp.sum(jnp.abs(high), axis, keepdims=True)
    coarse = (high + grid) - grid
    return jnp.sum(coarse, axis), jnp.sum((high - coarse) + low, axis)


def _add(a: Pair, b: Pair) -> Pair:
    """Knuth's error-free sum of the large parts, to whose error the small parts are added."""
    total = a[0] + b[0]
    share = total - a[0]
    return total, ((a[0] - (total - share)) + (b[0] - share)) + (a[1] + b[1])


def _tidy(pair: Pair) -> Pair:
    """The same number with as little as possible in its small part."""
    high, low = _add((pair[0], 0), (pair[1], 0))
    return la.stored(high), la.stored(low)
