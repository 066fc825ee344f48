"""Win back the digits that an ill-conditioned design costs, by reading the rows once more.

The score Aᵀ (z - A ξ) of the computed mean is summed in about one and a half times the working
precision, and one Newton step removes it (Björck's corrected semi-normal equations, 1987).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import _linalg as la
from .._inputs import is_traced
from .._pytree import changed
from .posterior import Posterior
from .rows import Rows, reduce_blocks

Pair = tuple[Array, Any]
"""A number as an unevaluated sum of a large and a small part."""


def refined(post: Posterior, rows: Rows | None) -> Posterior:
    """The posterior of exactly these rows, with its mean corrected if it may have lost digits."""
    if rows is None or post._prior.basis is not None:
        return post
    needed = _is_needed(post)
    return (
        changed(post, mean=_corrected(post, rows, needed)) if is_traced(needed) or needed else post
    )


@jax.jit
@la.full_precision
def _is_needed(post: Posterior) -> Array:
    """Whether the columns are nearly collinear, or the fit is very close."""
    lengths, root = post._fold.lengths, post._fold.root
    inflation = jnp.max(jnp.sum(post._root**2, axis=1) * lengths[:-1] ** 2) / post._unit
    misfit = jnp.sum((root[:, :-1] @ _shift(post) - root[:, -1]) ** 2)
    return (inflation > 1e2) | (lengths[-1] ** 2 > 1e5 * misfit)


def _shift(post: Posterior) -> Array:
    return post.mean if post._prior.mean is None else post.mean - post._prior.mean


@jax.jit
@la.full_precision
def _corrected(post: Posterior, rows: Rows, needed: Array) -> Array:
    mean, post, zeros = post.mean, lax.stop_gradient(post), jnp.zeros_like(post.mean)

    def correction(rows: Rows) -> Array:
        high, low = reduce_blocks(_add_score, (zeros, zeros), rows, post.mean)
        penalty = jnp.where(post._prior.var > 0, post._unit / post._prior.var, 0)
        step = post._root @ (((high - penalty * _shift(post)) + low) / post._unit @ post._root)
        return jnp.where(needed & jnp.all(jnp.isfinite(step)), step, 0)

    return mean + lax.cond(
        la.any_lane(needed), correction, lambda _: zeros, lax.stop_gradient(rows)
    )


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
