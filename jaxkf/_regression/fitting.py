"""Regression with learned variances."""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, valid_or_nan
from .._inputs import Numbers, as_array, is_traced, require, shape_error
from .._pytree import changed, record
from .._status import Status, first_status
from .evidence import Learned, Learning, as_learning, learn
from .fold import Fold
from .posterior import Posterior, Prediction, posterior_of
from .priors import Prior
from .refine import refined
from .regress import folded_rows
from .rows import widening_streams

Fit = TypeVar("Fit", bound="RegressionFit")


@record
class RegressionFit:
    """The variances of highest evidence and the posterior under them, from `fit_regression`.

    Attributes:
        posterior: the belief about the coefficients.
        noise_var: σ_ζ², learned or as given.
        prior_var: σ_ξ², learned or as given; None if a `prior` was given. A learned zero means
            that the data are best explained as noise.
        status: what went wrong, if anything. With `Status.TOO_SHORT` the learned variances are
            NaN, and with `Status.CONSTANT` the noise is that of rounding.
    """

    posterior: Posterior
    noise_var: Float[Array, ""]
    prior_var: Float[Array, ""] | None
    status: Status

    @property
    def params(self) -> dict[str, Any]:
        """Both variances, under the names that `regress` takes."""
        return {"noise_var": self.noise_var, "prior_var": self.prior_var}

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log evidence at these variances."""
        return self.posterior.log_likelihood

    @property
    def ok(self) -> Array:
        """Whether all is well."""
        return self.status.ok

    def predict(self, A: Numbers, noise_var: Numbers | None = None) -> Prediction:
        """The new observation at each row of A: see `Posterior.predict`."""
        return self.posterior.predict(A, noise_var)


@widening_streams
def fit_regression(
    A: Numbers,
    z: Numbers | None = None,
    *,
    noise_var: Numbers | None = None,
    prior_var: Numbers | None = None,
    prior: Gaussian | None = None,
    flat: Numbers | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
) -> RegressionFit:
    """Regress z on A, and learn whichever of the two variances is not given.

    They maximise the evidence N(z; 0, σ_ζ² I + σ_ξ² A Aᵀ) (MacKay, *Bayesian Interpolation*,
    1992), whose highest peak may lie at σ_ξ² = 0. With ``prior_var=np.inf`` this is ordinary
    least squares, and σ_ζ² = RSS / (rows - rank). The result is differentiable with respect to
    the data, by implicit differentiation at the peak.

    Args:
        A, z, noise_var, prior_var, prior: as for `regress`.
        flat: for each coefficient (n,), whether its prior stays flat while σ_ξ² is learned for
            the others. An intercept should be, or the fit depends on the origin of z.
        optimizer: any optax optimiser, in place of BFGS.
        max_steps: the limit for each climb.

    >>> rng = np.random.default_rng(0)
    >>> A = rng.normal(size=(500, 3))
    >>> fit = jaxkf.fit_regression(A, A @ [1.0, -2.0, 0.5] + 0.3 * rng.normal(size=500))
    >>> bool(fit.ok), round(float(fit.noise_var) ** 0.5, 1)
    (True, 0.3)
    """
    learns_prior = prior_var is None and prior is None
    require(flat is None or learns_prior, "flat needs prior_var and prior left out")
    folded = folded_rows(A, z, noise_var, 1.0 if learns_prior else prior_var, prior)
    ones = folded.prior.var
    learning = as_learning(learns_prior, optimizer, max_steps, ones.dtype)
    if flat is not None:
        flat = as_array("flat", flat, ones.dtype)
        if flat.shape != ones.shape:
            raise shape_error("flat", flat.shape, ones.shape)
        require((flat == 0) | (flat == 1), "flat must hold True or False for each coefficient")
        var = (jnp if is_traced(flat) else np).where(flat == 1, np.inf * ones, ones)
        folded = folded._replace(prior=Prior(var, may_be_flat=True))
    shown = None if prior_var is None else as_array("prior_var", prior_var, ones.dtype)
    fit = _fit(folded.fold, folded.prior, folded.noise_var, shown, learning)
    if not learns_prior:  # A learned prior is too inexact for the mean's last digits to matter.
        fit = changed(fit, posterior=refined(fit.posterior, folded.rows))
    return with_row_noise(fit, noise_var) if folded.per_row else fit


def with_row_noise(fit: Fit, noise_var: Numbers) -> Fit:
    """A fit to rows that were each divided by their own noise, as its caller should see it."""
    noise_var = jnp.asarray(as_array("noise_var", noise_var, fit.noise_var.dtype))
    return changed(fit, posterior=changed(fit.posterior, _per_row=True), noise_var=noise_var)


@running.jit
@running.automatically_sharded
@la.full_precision
def _fit(
    fold: Fold, prior: Prior, noise_var: Array | None, prior_var: Array | None, learning: Learning
) -> RegressionFit:
    flat = jnp.isinf(prior.var) if prior.may_be_flat else None
    best = learn(fold, prior, flat, noise_var, learning)
    post = posterior_of(fold, prior.scaled(best.scale), best.noise_var)
    return RegressionFit(*judged(post, best, noise_var, prior_var, learning))


def judged(
    post: Posterior, best: Learned, noise_var: Any, prior_var: Any, learning: Learning
) -> tuple[Posterior, Array, Array | None, Status]:
    """The fields of a fit, given the variances that were not to be learned."""
    failed = ~(post.ok | (post.status == Status.UNIDENTIFIED) | (post.status == Status.IMPRECISE))
    # Data that overflow give unusable learned variances, which must not be blamed on the model.
    blameless = (post.status == Status.INVALID_MODEL) & ~jnp.isfinite(jnp.sum(post._fold.lengths))
    blameless &= post._fold.fault == 0
    status = first_status(
        (blameless, Status.NOT_FINITE),
        (failed, post.status),
        (~best.status.ok, best.status),
        otherwise=post.status,
    )
    known = ~failed & (status != Status.TOO_SHORT)
    if noise_var is None:
        # Without a noise variance the means may hold, but no error bar does.
        noise_var = valid_or_nan(best.noise_var, known)
        parts = post.cov, post._root, post.log_likelihood
        cov, root, evidence = (valid_or_nan(x, known) for x in parts)
        post = changed(post, cov=cov, _root=root, log_likelihood=evidence, _unit=noise_var)
    if learning.learns_prior:
        prior_var = valid_or_nan(best.scale, known)
    return changed(post, status=status), noise_var, prior_var, status
