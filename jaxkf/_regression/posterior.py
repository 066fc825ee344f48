"""The result of a regression, and how it predicts and goes on."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, size_of, valid_or_nan
from .._gaussian.diffuse import exact_product
from .._gaussian.gaussian import from_parts
from .._gaussian.moments import Moments, interval
from .._inputs import Numbers, as_array, check_covariance, is_traced, require, shape_error
from .._precision import IMPRECISE_REGRESSION, in_own_precision, widening
from .._pytree import changed, record, static
from .._status import Status, first_status
from .arguments import as_noise, as_rows, padded, with_noise
from .fold import Fold, absorb, change_of, is_noise, merged
from .solve import Prior, residual_squares, solve


@record
class Prediction:
    """The mean and the standard deviation of each new observation."""

    mean: Float[Array, " *rows"]
    std: Float[Array, " *rows"]

    @in_own_precision
    def interval(self, level: Numbers = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of each central interval of probability `level`."""
        return interval(self.mean, self.std, level)


@record
class Path(Moments):
    """The posterior after each row: `mean` (rows, n), `cov` (rows, n, n) and `std`.

    Attributes:
        residuals: the recursive residuals: each observation less its prediction from the rows
            before it, over that prediction's standard deviation. They are independent and
            standard normal if the model is right; NaN where the row is missing, or goes to fixing
            a flat prior.
    """

    residuals: Float[Array, " rows"]


@record
class Posterior(Gaussian):
    """The `Gaussian` belief about the coefficients of a regression, from `regress`.

    A coefficient that the data leave open has an infinite variance, and the status is then
    `Status.UNIDENTIFIED`. Predictions that do not depend on what is open still hold.

    Attributes:
        log_likelihood: the log evidence of all rows so far; with a flat prior, the diffuse one.
        status: what went wrong, if anything.
        path: the posterior after each row and the recursive residuals, if they were asked for.

    >>> post = jaxkf.regress([[1.0, 0.0], [1.0, 1.0]], [1.0, 3.0], noise_var=0.5)
    >>> post.update([1.0, 2.0], 5.0).predict([1.0, 3.0]).mean.round(6).tolist()
    7.0
    """

    log_likelihood: Float[Array, ""]
    status: Status
    path: Path | None
    _fold: Fold = dataclasses.field(repr=False)
    _prior: Prior = dataclasses.field(repr=False)
    # The fold's variances are relative to this one, which is 1 if each row brought its own.
    _unit: Float[Array, ""] = dataclasses.field(repr=False)
    _per_row: bool = static(repr=False)
    # If so, the unit comes from the residuals, and more rows change it.
    _learns_noise: bool = static(repr=False, default=False)

    @property
    def ok(self) -> Array:
        """Whether all is well."""
        return self.status.ok

    @property
    def count(self) -> Int[Array, ""]:
        """The number of rows observed."""
        return self._fold.observed

    @property
    def noise_var(self) -> Float[Array, ""] | None:
        """The variance σ_ζ² of an observation, or None if each row had its own."""
        return None if self._per_row else self._unit

    @property
    def alpha(self) -> Float[Array, " n"]:
        """Bishop's α = 1 / σ_ξ², the prior precision of each coefficient."""
        require(self._prior.basis is None, "alpha needs a prior that was given as prior_var")
        return 1 / self._prior.var

    @property
    def beta(self) -> Float[Array, ""]:
        """Bishop's β = 1 / σ_ζ², the precision of an observation."""
        require(not self._per_row, "beta needs one noise_var for all rows")
        return 1 / self._unit

    @widening
    def predict(self, A: Numbers, noise_var: Numbers | None = None) -> Prediction:
        """The new observation at each row a: mean a ξ and variance σ_ζ² + a P aᵀ.

        Args:
            A: one row (n,), or many (..., n).
            noise_var: that of the new observations, one for all or one for each; by default
                that of the old ones. Zero gives the band of the curve itself.
        """
        size, dtype = size_of("the posterior", self), self.mean.dtype
        A = as_array("A", A, dtype, ("...", size))
        if noise_var is None:
            return predicted(self, A, self._shared_noise())
        var = as_array("noise_var", noise_var, dtype, (), A.shape[:-1])
        check_covariance("noise_var", var.reshape(-1))
        return predicted(self, A, var)

    @widening
    def update(self, A: Numbers, z: Numbers, noise_var: Numbers | None = None) -> "Posterior":
        """The posterior after more rows, as if `regress` had been given them all.

        Args:
            A: the new rows (rows, n), or a single one (n,).
            z: their observations (rows,), or a number.
            noise_var: one for all or one for each; by default that of the first rows. If that
                came from their residuals, it now comes from those of all the rows.
        """
        rows = as_rows(A, z, self.mean.dtype, size_of("the posterior", self))
        if noise_var is None:
            self._shared_noise()  # This raises if there is none.
        else:
            var = as_noise(noise_var, rows.z.dtype, rows.z) + np.zeros(len(rows.z), rows.z.dtype)
            unit = self._unit if is_traced(self._unit) else np.asarray(self._unit)
            rows, _ = with_noise(rows, var / unit)
        fold = absorb(self._fold, padded(rows), self._prior.mean)
        return self._with(fold, learns_noise=self._learns_noise and noise_var is None)

    @widening
    def merge(self, other: "Posterior") -> "Posterior":
        """The posterior given the rows of both, which must share a prior; it counts once."""
        require(isinstance(other, Posterior), "other must be a result of jaxkf.regress")
        if size_of("the posterior", self) != size_of("other", other):
            raise shape_error("other.mean", other.mean.shape, self.mean.shape)
        require(self.mean.dtype == other.mean.dtype, "other must have the same precision")
        mine, theirs = self._prior, other._prior
        complaint = "other has a different prior; give both regressions the same one"
        require((mine.basis is None) == (theirs.basis is None), complaint)
        require(mine.var.shape == theirs.var.shape, complaint)
        require(same_prior := _same(mine, theirs), complaint)
        # If both took their noise from the residuals, one variance serves the rows of both.
        learns_noise, one = self._learns_noise and other._learns_noise, np.ones((), self.mean.dtype)
        units = (one, one) if learns_noise else (self._unit, other._unit)
        return self._with(merged(self._fold, other._fold, units, same_prior), learns_noise)

    def _with(self, fold: Fold, learns_noise: bool) -> "Posterior":
        if learns_noise:
            one = np.ones((), self.mean.dtype)
            return with_residual_noise(posterior_of(fold, self._prior, one))
        return changed(posterior_of(fold, self._prior, self._unit), _per_row=self._per_row)

    def _shared_noise(self) -> Array:
        require(not self._per_row, "pass noise_var: the earlier rows each had their own")
        return self._unit


@running.jit
@la.full_precision
def posterior_of(fold: Fold, prior: Prior, unit: Array) -> Posterior:
    """The posterior for a fold whose coefficients are measured from the prior's mean."""
    parts, evidence = solve(fold, prior, unit)
    finite = jnp.all(jnp.isfinite(parts.mean)) & jnp.all(jnp.isfinite(parts.cov))
    finite &= jnp.isfinite(evidence) & jnp.all(jnp.isfinite(fold.lengths))
    failure = first_status(
        (fold.fault != 0, Status(fold.fault)),
        (~(prior.is_valid & is_noise(unit)), Status.INVALID_MODEL),
        (~finite, Status.NOT_FINITE),
    )
    status = first_status(
        (~failure.ok, failure),
        (fold.observed == 0, Status.NO_DATA),
        (jnp.any(parts.basis != 0), Status.UNIDENTIFIED),
        (_is_rounded(fold, prior, parts.mean, unit), Status.IMPRECISE),
    )
    belief, evidence = from_parts(parts, failure.ok), valid_or_nan(evidence, failure.ok)
    kept: dict[str, Any] = {"_fold": fold, "_prior": prior, "_unit": unit, "_per_row": False}
    return Posterior(**vars(belief), log_likelihood=evidence, status=status, path=None, **kept)


def _is_rounded(fold: Fold, prior: Prior, mean: Array, unit: Array) -> ArrayLike:
    """Whether float32 is too coarse for z, or for the terms of A ξ, beside the noise."""
    if mean.dtype != np.float32:
        return False
    spacing = np.finfo(np.float32).eps * (fold.lengths[-1] + fold.lengths[:-1] @ abs(mean))
    expected, found = unit * fold.observed.astype(unit.dtype), residual_squares(fold, prior, mean)
    return spacing > IMPRECISE_REGRESSION * jnp.sqrt(jnp.maximum(expected, found))


@running.jit
@la.full_precision
def with_residual_noise(post: Posterior) -> Posterior:
    """A least-squares posterior, with σ_ζ² = RSS / (rows - rank) in place of the noise it had."""
    fold, dtype = post._fold, post.mean.dtype
    rank = jnp.sum(jnp.all(post._flat == 0, axis=0), dtype=dtype)
    spare_rows = fold.observed.astype(dtype) - rank
    squares = residual_squares(fold, post._prior, post.mean)
    # An exact fit is given the noise of rounding, since its evidence would otherwise be infinite.
    rounding = jnp.maximum(fold.error[-1] ** 2, np.finfo(dtype).tiny ** 0.5)
    is_known = (spare_rows > 0) & jnp.isfinite(squares)
    noise = jnp.where(is_known, jnp.maximum(squares, rounding) / jnp.maximum(spare_rows, 1), 1.0)
    found = posterior_of(fold, post._prior, noise)
    status = first_status(
        (~found.ok & (found.status != Status.IMPRECISE), found.status),
        (~is_known, Status.TOO_SHORT),
        otherwise=found.status,
    )
    # Without a noise variance the means hold, and what is open stays so, but no error bar does.
    return changed(
        found,
        mean=post.mean,
        cov=valid_or_nan(found.cov, is_known | jnp.isinf(found.cov)),
        log_likelihood=valid_or_nan(found.log_likelihood, is_known),
        status=status,
        _unit=valid_or_nan(noise, is_known),
        _learns_noise=True,
    )


@running.jit
@la.full_precision
def predicted(post: Posterior, A: Array, noise_var: Array) -> Prediction:
    """`Posterior.predict` for checked arguments."""
    known = jnp.all(jnp.isfinite(A), axis=-1)
    A = jnp.where(known[..., None], A, 0)
    var = jnp.sum((A @ post._root) ** 2, -1) + noise_var
    var = la.straight_through(var, var + jnp.sum(A @ change_of(post._finite) * A, -1))
    std = jnp.where(var == 0, 0, jnp.sqrt(jnp.where(var == 0, 1, var)))
    std = jnp.where(jnp.any(exact_product(A, post._flat) != 0, axis=-1), jnp.inf, std)
    has_std = known & ~jnp.isnan(post.cov[0, 0])
    return Prediction(valid_or_nan(A @ post.mean, known), valid_or_nan(std, has_std))


@running.jit
def _same(first: Prior, second: Prior) -> Array:
    def parts(prior: Prior) -> list[Any]:
        return [prior.var, *(0.0 if x is None else x for x in (prior.mean, prior.basis))]

    pairs = zip(parts(first), parts(second), strict=True)
    return jnp.stack([jnp.all(a == b) for a, b in pairs]).all()
