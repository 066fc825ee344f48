"""Bayesian linear regression with known variances."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, valid_or_nan
from .._inputs import Numbers, as_array, float_type, is_traced, require
from .._pytree import changed
from .arguments import folded_rows, padded, widening_streams
from .fold import Rows, absorb, empty, reduce_blocks
from .posterior import Path, Posterior, posterior_of, predicted, with_residual_noise
from .solve import Prior, residual_squares

Pair = tuple[Array, Any]  # A number as an unevaluated sum of a large and a small part.


@widening_streams
def regress(
    A: Numbers,
    z: Numbers | None = None,
    *,
    noise_var: Numbers | None = None,
    prior_var: Numbers | None = None,
    prior: Gaussian | None = None,
    path: bool = False,
) -> Posterior:
    """The posterior of ξ in z = A ξ + N(0, σ_ζ²), by folding the rows into a triangular factor.

    Its covariance P is the inverse of P₀⁻¹ + Aᵀ A / σ_ζ², and its mean is
    P (P₀⁻¹ m₀ + Aᵀ z / σ_ζ²) (Bishop, *Pattern Recognition and Machine Learning*, section 3.3).
    Neither Aᵀ A nor an inverse is formed, and memory does not grow with the rows.

    Args:
        A: the design (rows, n), which may be memory-mapped. With z left out, an iterable of
            pairs (A, z), which are folded one after another.
        z: the observations (rows,). NaN marks a missing row, whose entries of A are ignored.
        noise_var: σ_ζ², one for all rows or one for each (rows,). Under a flat prior it is by
            default RSS / (rows - rank), as in least squares. Under any other the default is 1, or
            that of a `prior` which is itself such a result; `fit_regression` would learn it.
        prior_var: σ_ξ², the prior variance about zero of every coefficient, or of each (n,).
            Zero fixes a coefficient. Infinity, the default, is flat and gives least squares.
        prior: any `Gaussian`, in place of `prior_var`.
        path: whether to keep the posterior after each row and the recursive residuals.

    >>> A = jaxkf.basis.polynomial([0.0, 1.0, 2.0, 3.0], 1)
    >>> post = jaxkf.regress(A, [1.0, 3.0, 5.0, 7.0], noise_var=0.25)
    >>> post.mean.round(6).tolist(), post.std.round(3).tolist()
    ([1.0, 2.0], [0.418, 0.224])
    """
    is_flat = prior is None and not is_traced(prior_var)
    is_flat = is_flat and all(np.all(x == np.inf) for x in jax.tree.leaves(prior_var))
    learns_noise = noise_var is None and is_flat
    if noise_var is None:
        noise_var = prior.noise_var if isinstance(prior, Posterior) and prior._learns_noise else 1.0
        is_known = is_traced(noise_var) or not np.isnan(np.asarray(noise_var)).all()
        require(is_known, "prior could not learn its noise from its rows; use prior.update(A, z)")
    require(not path or z is not None, "path needs A and z as arrays, not an iterable of chunks")
    A = np.asarray(A) if path and isinstance(A, np.memmap) else A
    fold, belief, unit, rows = folded_rows(A, z, noise_var, prior_var, prior)
    post = refined(posterior_of(fold, belief, unit), rows)
    post = with_residual_noise(post) if learns_noise else post
    steps = _path(rows, belief, post._unit) if path else None
    return changed(post, path=steps, _per_row=rows is not None and rows.var is not None)


@running.jit
@la.full_precision
def _path(rows: Rows, prior: Prior, unit: Array) -> Path:
    def advance(before: Posterior, row: Rows) -> tuple[Posterior, Path]:
        seen = ~jnp.isnan(row.z)
        var = unit if row.var is None else jnp.where(seen, row.var, 1) * unit
        expected = predicted(before, jnp.where(seen, row.A, 0), var)
        counts = seen & ~jnp.isinf(expected.std)
        residual = jnp.where(counts, row.z - expected.mean, 0) / jnp.where(counts, expected.std, 1)
        fold = absorb(before._fold, jax.tree.map(lambda x: x[None], row), prior.mean)
        after = posterior_of(fold, prior, unit)
        return after, Path(after.mean, after.cov, valid_or_nan(residual, counts))

    start = posterior_of(empty(rows.A.shape[1], unit.dtype), prior, unit)
    return lax.scan(advance, start, rows)[1]


def from_precisions(*, alpha: Numbers, beta: Numbers) -> dict[str, Any]:
    """Bishop's precisions as the arguments ``prior_var = 1 / α`` and ``noise_var = 1 / β``.

    `Posterior.alpha` and `Posterior.beta` convert back. An α of zero is a flat prior.

    >>> post = jaxkf.regress([[1.0]], [2.0], **jaxkf.from_precisions(alpha=4.0, beta=2.0))
    >>> float(post.noise_var), post.alpha.tolist()
    (0.5, [4.0])
    """

    def variance(name: str, given: Numbers) -> Any:
        value = as_array(name, given, float_type(given))
        require(value >= 0, f"{name} is a precision, and must be zero or more")
        with np.errstate(divide="ignore"):
            return float(1 / value) if isinstance(given, int | float) else 1 / value

    return {"prior_var": variance("alpha", alpha), "noise_var": variance("beta", beta)}


def refined(post: Posterior, rows: Rows | None) -> Posterior:
    """Win back the digits that an ill-conditioned design costs, by reading all the rows once more.

    The score Aᵀ (z - A ξ) of the computed mean is summed in about one and a half times the working
    precision, and one Newton step removes it (Björck's corrected semi-normal equations, 1987).
    """
    if rows is None or post._prior.basis is not None:
        return post
    needed = _may_have_lost_digits(post)
    if is_traced(needed) or needed:
        return changed(post, mean=_corrected(post, padded(rows), needed))
    return post


@running.jit
@la.full_precision
def _may_have_lost_digits(post: Posterior) -> Array:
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
