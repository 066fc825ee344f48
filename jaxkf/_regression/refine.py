"""Win back the digits that an ill-conditioned design costs, by reading the rows once more.

The score Aᵀ (z - A ξ) of the computed mean is summed in about one and a half times the working
precision, and one Newton step removes it (Björck's corrected semi-normal equations, 1987).
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._inputs import is_traced
from .._pytree import changed
from .arguments import padded
from .fold import Rows, reduce_blocks
from .posterior import Posterior, residual_squares

Pair = tuple[Array, Any]
"""A number as an unevaluated sum of a large and a small part."""


def refined(post: Posterior, rows: Rows | None) -> Posterior:
    """The posterior of exactly these rows, with its mean corrected if it may have lost digits."""
    if rows is None or post._prior.basis is not None:
        return post
    needed = _is_needed(post)
    if is_traced(needed) or needed:
        return changed(post, mean=_corrected(post, padded(rows), needed))
    return post


@running.jit
@la.full_precision
def _is_needed(post: Posterior) -> Array:
    """Whether this is least squares, of nearly collinear columns or with a very close fit."""
    lengths = post._fold.lengths
    var = jnp.sum(post._root**2, axis=1)
    inflation = jnp.max(var * lengths[:-1] ** 2) / post._unit
    misfit = residual_squares(post._fold, post._prior, post.mean)
    # A prior that has any say moves the mean by more than the digits at stake.
    vague = jnp.all(var <= jnp.finfo(var.dtype).eps ** 0.5 * post._prior.var)
    return vague & ((inflation > 1e2) | (lengths[-1] ** 2 > 1e5 * misfit))


@running.jit
@la.full_precision
def _corrected(post: Posterior, rows: Rows, needed: Array) -> Array:
    mean, post, zeros = post.mean, lax.stop_gradient(post), jnp.zeros_like(post.mean)

    def correction(rows: Rows) -> Array:
        high, low = reduce_blocks(_add_score, post.mean, (zeros, zeros), rows)
        penalty = jnp.where(post._prior.var > 0, post._unit / post._prior.var, 0)
        shift = post.mean if post._prior.mean is None else post.mean - post._prior.mean
        step = post._root @ (((high - penalty * shift) + low) / post._unit @ post._root)
        return jnp.where(needed & jnp.all(jnp.isfinite(step)), step, 0)

    rows = lax.stop_gradient(rows)
    return mean + lax.cond(running.any_series(needed), correction, lambda _: zeros, rows)


def _add_score(mean: Array, score: Pair, block: Rows) -> Pair:
    seen = ~jnp.isnan(block.z)
    A, z = jnp.where(seen[:, None], block.A, 0), jnp.where(seen, block.z, 0)
    residual = _tidy(_add((z, 0), _sum(_times(A, -mean[None, :]))))
    if block.var is not None:
        weight = jnp.where(seen, 1 / block.var, 0)
        high, low = _times(residual[0], weight)
        residual = _tidy((high, low + residual[1] * weight))
    columns = la.computed_once(A.T)
    high, low = _times(columns, residual[0][None, :])
    return _add(score, _sum((high, low + columns * residual[1][None, :])))


def _times(a: Array, b: Array) -> Pair:
    """A product whose large part is exact, so that a fused multiply-add cannot alter it."""
    a_high, b_high = _leading_half(a), _leading_half(b)
    return a_high * b_high, a_high * (b - b_high) + (a - a_high) * b


def _leading_half(x: Array) -> Array:
    kind = jnp.finfo(x.dtype)
    bits, dropped = lax.bitcast_convert_type(x, f"int{kind.bits}"), kind.nmant // 2 + 1
    return lax.bitcast_convert_type(bits & -(1 << dropped), x.dtype)


def _sum(terms: Pair) -> Pair:
    """Sum each row, rounded to a grid so coarse that it adds up exactly (Rump's extraction)."""
    high, low = terms
    ones = jnp.ones_like(high[0])  # XLA vectorises a product with these better than a sum.
    grid = 4 * (jnp.abs(high) @ ones)[:, None]
    coarse = (high + grid) - grid
    return coarse @ ones, ((high - coarse) + low) @ ones


def _add(a: Pair, b: Pair) -> Pair:
    """Knuth's error-free sum of the large parts, to whose error the small parts are added."""
    total = a[0] + b[0]
    share = total - a[0]
    return total, ((a[0] - (total - share)) + (b[0] - share)) + (a[1] + b[1])


def _tidy(pair: Pair) -> Pair:
    """The same number with as little as possible in its small part."""
    high, low = _add((pair[0], 0), (pair[1], 0))
    return la.computed_once(high), la.computed_once(low)
