"""Any Gaussian prior, written in terms of independent unknowns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, is_valid, size_of, valid_or_nan
from .._gaussian.gaussian import differentiable_root, parts_of
from .._inputs import Numbers, as_array, check_covariance, is_traced, require, shape_error
from .._pytree import assemble, changed, record, static
from .fold import Fold, change_of, mixed


@record
class Prior:
    """ξ = mean + basis u with u ~ N(0, diag(var)). None stands for zero, or for the identity."""

    var: Float[Array, " k"]
    mean: Float[Array, " n"] | None = None
    basis: Float[Array, "n k"] | None = None
    may_be_flat: bool = static(default=False)  # Whether the data could leave a direction unknown.

    @property
    def is_valid(self) -> Array:
        mean = 0.0 if self.mean is None else self.mean
        return jnp.all(self.var >= 0) & jnp.all(jnp.isfinite(mean))

    def scaled(self, scale: Array) -> "Prior":
        """The prior with its finite variances multiplied."""
        flat = jnp.isinf(self.var)
        return changed(self, var=jnp.where(flat, jnp.inf, jnp.where(flat, 0, self.var) * scale))


def as_prior(prior_var: Numbers | None, prior: Gaussian | None, size: int, dtype: Any) -> Prior:
    """Check a prior given either way; it is flat if it is not given at all."""
    if prior is None:
        var = as_array("prior_var", np.inf if prior_var is None else prior_var, dtype)
        if var.shape not in ((), (size,)):
            error = shape_error("prior_var", var.shape, (), (size,))
            raise ValueError(f"{error}; for a full covariance pass prior=jaxkf.Gaussian(mean, cov)")
        check_covariance("prior_var", var, flat=True)
        return Prior(var + np.zeros(size, dtype), may_be_flat=_may_be_infinite(var))
    require(prior_var is None, "pass prior_var or prior, not both")
    if size_of("prior", prior) != size:
        raise shape_error("prior.mean", np.shape(prior.mean), (size,))
    names = ("mean", "cov", "_finite", "_root", "_flat")
    plain = assemble(Gaussian, **{name: getattr(prior, name).astype(dtype) for name in names})
    may_be_flat = _may_be_infinite(plain.cov)
    if not is_traced(plain.cov, plain._root):
        var = np.diagonal(plain.cov)
        if not np.any(plain._root) and np.array_equal(plain.cov, np.diag(var)):
            return Prior(var, plain.mean, None, may_be_flat)  # type: ignore[arg-type]
    return _factored(plain, may_be_flat)


def _may_be_infinite(var: Any) -> bool:
    return is_traced(var) or bool(np.isinf(var).any())


@running.jit(static_argnums=1)
@la.full_precision
def _factored(g: Gaussian, may_be_flat: bool) -> Prior:
    mean, cov, _, flat, _ = parts = parts_of(g)
    assert flat is not None
    root = differentiable_root(parts)
    # Where the root lacks a column, an unknown of zero variance keeps the derivative alive.
    lacking = jnp.all(root == 0, axis=0)
    var = jnp.where(lacking, change_of(la.diagonal(cov - root @ root.T)), 1)
    basis = root + jnp.diag(lacking.astype(mean.dtype))
    if may_be_flat:
        unknown = jnp.where(jnp.any(flat != 0, axis=0), np.inf, jnp.zeros_like(mean))
        var, basis = jnp.concatenate([var, unknown]), jnp.concatenate([basis, flat], axis=1)
    return Prior(valid_or_nan(var, is_valid(g)), mean, basis, may_be_flat)


def in_terms_of(prior: Prior, fold: Fold) -> tuple[Fold, Float[Array, " k"]]:
    """The fold of a regression on the prior's own unknowns, and the error in its columns."""
    if prior.basis is None:
        return fold, fold.error[:-1]
    mix = block_diag(prior.basis, jnp.ones((1, 1), prior.basis.dtype))
    return mixed(fold, mix), fold.error[:-1] @ jnp.abs(jax.lax.stop_gradient(prior.basis))
