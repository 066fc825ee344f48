"""Bayesian linear regression with known variances."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, valid_or_nan
from .._inputs import Numbers, as_array, float_type, is_traced, require
from .._pytree import changed
from .arguments import folded_rows, widening_streams
from .fold import Rows, absorb, empty
from .posterior import Path, Posterior, posterior_of, predicted, with_residual_noise
from .refine import refined
from .solve import Prior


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
    return jax.lax.scan(advance, start, rows)[1]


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
