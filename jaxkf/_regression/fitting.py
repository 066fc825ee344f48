"""Regression with learned variances, and polynomials whose order is learned too."""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Int

from .. import _linalg as la
from .. import _running as running
from .. import basis
from .._gaussian import Gaussian, size_of, valid_or_nan
from .._inputs import Numbers, as_array, as_count, check_covariance, float_type, is_traced, require
from .._optimiser.bfgs import rounding
from .._precision import IMPRECISE_REGRESSION, widening
from .._pytree import changed, record
from .._status import Status, first_status
from .arguments import as_points, folded_rows, widening_streams
from .evidence import Learned, Learning, as_search, learn
from .fold import Fold, Rows, absorb, empty
from .posterior import Posterior, Prediction, posterior_of
from .regress import refined
from .solve import Prior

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
    start = 1.0 if learns_prior else prior_var  # What is learned is a multiple of this.
    fold, belief, unit, rows = folded_rows(A, z, noise_var, start, prior)
    ones = belief.var
    search = as_search(optimizer, max_steps, ones.dtype)
    if flat is not None:
        flat = as_array("flat", flat, ones.dtype, ones.shape)
        require((flat == 0) | (flat == 1), "flat must hold True or False for each coefficient")
        var = (jnp if is_traced(flat) else np).where(flat == 1, np.inf * ones, ones)
        belief = Prior(var, may_be_flat=True)
    shown = None if prior_var is None else as_array("prior_var", prior_var, ones.dtype)
    fit = _fit(fold, belief, Learning(unit, shown, learns_prior, *search))
    if not learns_prior:  # A learned prior is too inexact for the mean's last digits to matter.
        fit = changed(fit, posterior=refined(fit.posterior, rows))
    return fit if rows is None or rows.var is None else _with_row_noise(fit, noise_var)


def _with_row_noise(fit: Fit, noise_var: Numbers) -> Fit:
    """A fit to rows that were each divided by their own noise, as its caller should see it."""
    noise_var = jnp.asarray(as_array("noise_var", noise_var, fit.noise_var.dtype))
    return changed(fit, posterior=changed(fit.posterior, _per_row=True), noise_var=noise_var)


@running.jit
@running.automatically_sharded
@la.full_precision
def _fit(fold: Fold, prior: Prior, learning: Learning) -> RegressionFit:
    best = learn(fold, prior, jnp.isinf(prior.var) if prior.may_be_flat else None, learning)
    return _judged(posterior_of(fold, prior.scaled(best.scale), best.noise_var), best, learning)


def _judged(post: Posterior, best: Learned, learning: Learning) -> RegressionFit:
    """The fit with its status, and with NaN for what the data could not tell."""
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
    if (noise_var := learning.noise_var) is None:
        # Without a noise variance the means may hold, but no error bar does.
        noise_var = valid_or_nan(best.noise_var, known)
        parts = post.cov, post._root, post.log_likelihood
        cov, root, evidence = (valid_or_nan(x, known) for x in parts)
        post = changed(post, cov=cov, _root=root, log_likelihood=evidence, _unit=noise_var)
    prior_var = valid_or_nan(best.scale, known) if learning.learns_prior else learning.prior_var
    return RegressionFit(changed(post, status=status), noise_var, prior_var, status)


@record
class PolynomialFit(RegressionFit):
    """The `RegressionFit` of the order with the highest evidence, from `fit_polynomial`.

    The `posterior` is over the columns of `design`, and is exactly zero beyond `order`.

    Attributes:
        order: the best order; of several that are equally good, the lowest.
        log_likelihoods: the log evidence of orders 0, 1, ..., each at its own best variances.
    """

    order: Int[Array, ""]
    log_likelihoods: Float[Array, " orders"]
    _domain: Float[Array, " 2"] | None = dataclasses.field(repr=False)

    @widening
    def design(self, x: Numbers) -> Float[Array, "*rows orders"]:
        """The basis at x: powers if `raw`, else Legendre polynomials over the data's range."""
        order = size_of("the fit", self.posterior) - 1
        x = as_array("x", x, self.posterior.mean.dtype)
        if self._domain is None:
            return basis.polynomial(x, order)
        return basis.legendre(x, order, self._domain)

    @widening
    def predict(self, x: Numbers, noise_var: Numbers | None = None) -> Prediction:
        """The new observation at each x; with ``noise_var=0``, the curve itself."""
        return self.posterior.predict(self.design(x), noise_var)

    @property
    @widening
    def coefficients(self) -> Float[Array, " orders"]:
        """The mean curve in powers of x, lowest first. Far from x = 0, `predict` is safer."""
        mean = self.posterior.mean
        return mean if self._domain is None else _in_powers(mean, self._domain)


@widening
def fit_polynomial(
    x: Numbers,
    z: Numbers,
    max_order: int = 9,
    *,
    raw: bool = False,
    noise_var: Numbers | None = None,
    prior_var: Numbers | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
) -> PolynomialFit:
    """Fit every order up to `max_order` as `fit_regression` would, and keep the most probable.

    The model is z = c + Σ ξₖ Pₖ(u) + N(0, σ_ζ²), with Legendre polynomials Pₖ of x mapped to
    u in [-1, 1], a flat prior on c, and ξₖ ~ N(0, σ_ξ²). The fit therefore does not depend on
    the origin or the units of x or z. The rows are folded once, for all orders.

    Args:
        x: the positions (rows,).
        z: the observations (rows,). NaN marks a missing row, whose x is ignored.
        max_order: the highest order to try.
        raw: use powers of x itself, with ξₖ ~ N(0, σ_ξ²) for the constant too, as Bishop does.
        noise_var: σ_ζ², one for all rows or one for each, if it is not to be learned.
        prior_var: σ_ξ², one number, if it is not to be learned.
        optimizer, max_steps: as for `fit_regression`.

    >>> years = np.arange(1990, 2020)
    >>> z = 0.01 * (years - 2000) ** 2 + 0.1 * np.random.default_rng(0).normal(size=30)
    >>> fit = jaxkf.fit_polynomial(years, z, max_order=5)
    >>> int(fit.order), round(float(fit.predict(2020).mean))
    (2, 4)
    """
    dtype = float_type(x, z, noise_var, prior_var)
    points, unit = as_points(x, z, noise_var, dtype)
    if prior_var is not None:
        prior_var = as_array("prior_var", prior_var, dtype, ())
        check_covariance("prior_var", prior_var, flat=True)
    search = as_search(optimizer, max_steps, dtype)
    folded = _folded_points(points, as_count("max_order", max_order), bool(raw))
    fit = _fit_orders(*folded, Learning(unit, prior_var, prior_var is None, *search))
    return fit if points.var is None else _with_row_noise(fit, noise_var)


@running.jit(static_argnums=(1, 2))
def _folded_points(
    points: Rows, max_order: int, raw: bool
) -> tuple[Fold, Array | None, Array | None]:
    """The fold for the highest order and, unless `raw`, the range of x and the prior's mean."""
    x, z, var = points
    seen, start = ~jnp.isnan(z), empty(max_order + 1, z.dtype)
    if raw:
        return absorb(start, Rows(basis.polynomial(x, max_order), z, var)), None, None
    low, high = _range(x, seen)
    domain = jnp.stack([low, jnp.where(high > low, high, low + 1 + jnp.abs(low))])
    A = basis.legendre(jnp.where(seen, x, low), max_order, domain)
    # A flat prior ignores its mean, so centring z on it changes nothing but the rounding.
    middle = lax.stop_gradient(jnp.mean(jnp.stack(_range(z, jnp.isfinite(z)))))
    return absorb(start, Rows(A, z - middle, var)), domain, jnp.pad(middle[None], (0, max_order))


@running.jit
@running.automatically_sharded
@la.full_precision
def _fit_orders(
    fold: Fold, domain: Array | None, origin: Array | None, learning: Learning
) -> PolynomialFit:
    raw, dtype, orders = domain is None, fold.root.dtype, jnp.arange(len(fold.root) - 1)
    intercept, prior_var = (orders == 0) & (not raw), learning.prior_var
    var = jnp.where(intercept, jnp.inf, jnp.ones((), dtype) if prior_var is None else prior_var)

    def prior_of(order: Array) -> Prior:
        return Prior(jnp.where(orders <= order, var, 0), origin, None, prior_var is not None)

    def attempt(order: Array) -> Learned:
        prior = prior_of(order)
        flat = jnp.isinf(prior.var) if prior.may_be_flat else None if raw else intercept
        return learn(fold, prior, flat, learning)

    attempts = jax.vmap(attempt)(orders)
    order = _best_order(attempts)
    best = jax.tree.map(lambda leaf: leaf[order], attempts)
    post = posterior_of(fold, prior_of(order).scaled(best.scale), best.noise_var)
    if domain is not None and dtype == np.float32:
        # An error in x moves the curve by its slope, which is about its whole rise over the domain.
        share = np.finfo(dtype).eps * jnp.max(abs(domain)) / (domain[1] - domain[0])
        rise = jnp.maximum(jnp.sum(abs(post.mean[1:])) * lax.rsqrt(best.noise_var), 1)
        rounded = post.ok & (share * rise > IMPRECISE_REGRESSION)
        status = first_status((rounded, Status.IMPRECISE), otherwise=post.status)
        post = changed(post, status=status)
    fit = _judged(post, best, learning)
    usable = ~jnp.isnan(fit.log_likelihood) & (attempts.status != Status.TOO_SHORT)
    each = valid_or_nan(attempts.log_likelihood, usable)
    return PolynomialFit(**vars(fit), order=order, log_likelihoods=each, _domain=domain)


def _range(values: Array, seen: Array) -> tuple[Array, Array]:
    low = jnp.min(jnp.where(seen, values, jnp.inf))
    high = jnp.max(jnp.where(seen, values, -jnp.inf))
    return jnp.where(jnp.any(seen), low, 0), jnp.where(jnp.any(seen), high, 0)


def _best_order(attempts: Learned) -> Array:
    """The lowest order that is exact or, failing that, within rounding of the highest evidence."""
    values, exact = attempts.log_likelihood, attempts.status == Status.CONSTANT
    values = jnp.where(jnp.isnan(values) | (attempts.status == Status.TOO_SHORT), -jnp.inf, values)
    top = jnp.max(values)
    return jnp.argmax(jnp.where(jnp.any(exact), exact, values >= top - rounding(top)))


@running.jit
@functools.partial(jnp.vectorize, signature="(n),(2)->(n)")
@la.full_precision
def _in_powers(mean: Array, domain: Array) -> Array:
    """A Legendre series in u as a power series in x, by Horner's rule on polynomials."""
    size, (low, high) = len(mean), domain
    table = np.zeros((size, size), mean.dtype)
    for k in range(size):
        table[: k + 1, k] = np.polynomial.legendre.leg2poly(np.eye(k + 1)[k])

    def horner(powers: Array, coefficient: Array) -> tuple[Array, None]:
        times_u = (2 * jnp.pad(powers[:-1], (1, 0)) - (low + high) * powers) / (high - low)
        return times_u.at[0].add(coefficient), None

    return lax.scan(horner, jnp.zeros_like(mean), jnp.dot(table, mean), reverse=True)[0]
