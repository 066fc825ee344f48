"""The likelihood, the filter, the smoother and forecasts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._gaussian import from_belief, shown_cov, spoiled
from .._inputs import Numbers, as_array, as_count, float_type, require, shape_error
from .._moments import Moments
from .._status import Status, first_status
from .kernels import Pass, Summary, last_belief
from .parallel import Parallel
from .parts import check_lengths, per_step
from .results import Estimates, Filtered
from .stage import wrapped
from .system import Model, System, observations, problem, ready, system_of


class Terms(NamedTuple):
    """A log-likelihood with what fitting needs to know of it."""

    log_likelihood: Array
    scale: Array
    count: Array  # type: ignore[assignment]
    flat_count: Array
    status: Status


def log_likelihood(
    model: Model, y: Numbers, *, form: str = "factored", parallel: bool = False
) -> Float[Array, ""]:
    """The log marginal likelihood, log p(y), without keeping a covariance for each step.

    It is the sum over steps of log N(y; H m + d, H P Hᵀ + R), and with a flat prior the exact
    diffuse likelihood (Durbin and Koopman, 2012, section 7.2). It can be differentiated to any
    order in every part of the model and in y.

    Args:
        model: a `LinearModel` or a `NonlinearModel`.
        y: the observations, (T,) or (T, m). NaN means missing, entry by entry.
        form: "factored" updates a square root of each covariance, and cannot lose
            definiteness. "covariance" is the classical update: quicker, but it fails once
            variances differ by nearly the precision.
        parallel: use an associative scan over time, for a linear model.

    Bad values that are traced give NaN; `filter` gives the reason as a status.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> score = jax.grad(jaxkf.log_likelihood)(level, [1, np.nan, 2, 5])
    >>> print(f"{score.transition_cov:.6f} {score.observation_cov:.6f}")
    0.921053 0.204986
    """
    system, y, valid = problem(model, y)
    return _log_likelihood(_pass(system, "likelihood", form, parallel), system, y, valid)


def likelihood_terms(
    model: Model, y: Numbers, form: str = "factored", length: Any = None, profile: bool = False
) -> Terms:
    """The log-likelihood and its counts. With `profile`, at the covariances' best scale.

    Any rows of y after the first `length` are NaN.
    """
    system, y, valid = problem(model, y)
    return _terms(Pass.of(system, "likelihood", form, profile=profile), system, y, valid)


def filter(model: Model, y: Numbers, *, form: str = "factored", parallel: bool = False) -> Filtered:
    """The state at each step given the observations up to it (Kalman, 1960).

    The arguments are those of `log_likelihood`.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> print(jaxkf.filter(level, [1, 3, 2, 5]).mean[:, 0].round(4))
    [0.5    2.     2.     3.8529]
    """
    system, y, valid = problem(model, y)
    return _filter(_pass(system, "filter", form, parallel), system, y, valid)


def smooth(
    model: Model, y: Numbers, *, form: str = "factored", parallel: bool = False
) -> Estimates:
    """The state at each step given all the observations (Rauch, Tung and Striebel, 1965).

    The arguments are those of `log_likelihood`.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> print(jaxkf.smooth(level, [1, 3, 2, 5]).mean[:, 0].round(4))
    [1.0882 2.2647 2.7059 3.8529]
    """
    system, y, valid = problem(model, y)
    return smoothed(_pass(system, "smooth", form, parallel), system, y, valid)


def forecast(
    model: Model, y: Numbers, steps: int, *, form: str = "factored", **future: Any
) -> Estimates:
    """The observations at the `steps` steps after the last row of y, noise included.

    Parts of the model that vary with time must cover those steps too: either they already do,
    or their further entries are passed by name, such as ``inputs=`` or ``observation=``.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> lower, upper = jaxkf.forecast(level, [1, 3, 2, 5], steps=2).interval(0.95)
    >>> print(lower[:, 0].round(2), upper[:, 0].round(2))
    [0.68 0.13] [7.02 7.58]
    """
    steps = as_count("steps", steps)
    model = ready(model, y, future)
    if future:
        model = model.replace(**{name: _continued(model, name, x) for name, x in future.items()})
    system, valid = system_of(model)
    y = observations(y, system)
    check_lengths(model, len(y) + steps, ", the forecast included; pass its future entries by name")
    return _forecast(Pass.of(system, "forecast", form), steps, system, y, valid)


def _pass(system: System, task: str, form: str, parallel: bool) -> Pass | Parallel:
    kernel = Pass.of(system, task, form)
    return Parallel(kernel) if parallel else kernel


def _continued(model: Model, name: str, future: Any) -> Any:
    """A per-step part followed by its future entries."""
    varying = per_step(model)
    if name not in varying:
        options = ", ".join(varying) or "none"
        raise ValueError(f"{name} is not a part that varies with time; in this model: {options}")

    def join(past: Array, more: Numbers) -> Array:
        given, more = more, as_array(name, more, past.dtype)
        if not np.issubdtype(past.dtype, np.floating):
            exact = more.astype(float) == as_array(name, given, float_type())
            require(exact, f"{name} holds whole numbers in the model; make those floats")
        if more.ndim != past.ndim or more.shape[1:] != past.shape[1:]:
            raise shape_error(name, more.shape, ("steps", *past.shape[1:]))
        concrete = isinstance(past, np.ndarray) and isinstance(more, np.ndarray)
        return (np if concrete else jnp).concatenate([past, more])

    return jax.tree.map(join, varying[name], future)


def _judged(summary: Summary, y: Array, valid: Any, *moments: Moments) -> tuple[Status, Array]:
    """A series' status, and whether its results mean anything."""
    totals, infinite = summary.totals, jnp.any(jnp.isinf(y))
    broken = ~jnp.isfinite(totals.log_det + totals.squares)
    for mean, cov in ((x.mean, x.cov) for x in moments):
        broken |= ~jnp.all(jnp.isfinite(mean)) | ~jnp.all(jnp.diagonal(cov, 0, -2, -1) >= 0)
    status = first_status(
        (infinite, Status.INVALID_DATA),
        (~jnp.asarray(valid), Status.INVALID_MODEL),
        (broken, Status.NOT_FINITE),
        (totals.contradictions > 0, Status.IMPOSSIBLE),
        (jnp.all(jnp.isnan(y)), Status.NO_DATA),
        (summary.unknown > 0, Status.UNIDENTIFIED),
    )
    return status, valid & ~infinite


def _shown(moments: Any, valid: Any = True) -> Moments:
    mean, cov, reach = moments
    return Moments(spoiled(mean, valid), spoiled(shown_cov(cov, reach), valid))


def _estimates(
    summary: Summary, moments: Any, y: Array, valid: Any
) -> tuple[dict[str, Any], Array]:
    status, valid = _judged(summary, y, valid, Moments(*moments[:2]))
    log_likelihood = spoiled(summary.log_likelihood, valid)
    return {
        **vars(_shown(moments, valid)),
        "log_likelihood": log_likelihood,
        "status": status,
    }, valid


@functools.partial(jax.jit, static_argnums=0)
def _log_likelihood(kernel: Pass | Parallel, system: System, y: Array, valid: Any) -> Array:
    return spoiled(kernel.run(system, y).log_likelihood, valid)


@functools.partial(jax.jit, static_argnums=0)
def _terms(kernel: Pass, system: System, y: Array, valid: Any) -> Terms:
    summary = kernel.run(system, y)
    totals = jax.lax.stop_gradient(summary.totals)
    status, _ = _judged(summary, y, valid)
    value = spoiled(summary.log_likelihood, valid)
    return Terms(value, totals.squares / totals.count, totals.count, totals.flat_count, status)


@functools.partial(jax.jit, static_argnums=0)
def _filter(kernel: Pass | Parallel, system: System, y: Array, valid: Any) -> Filtered:
    summary, (predicted, expected, filtered, whitened, shares), final = kernel.run(system, y)
    estimates, valid = _estimates(summary, filtered, y, valid)
    return Filtered(
        **estimates,
        predicted=_shown(predicted, valid),
        expected=_shown(expected, valid),
        innovations=spoiled(wrapped(y - expected[0], system.observation.angles), valid),
        standardized_innovations=spoiled(whitened, valid),
        log_likelihoods=spoiled(shares, valid),
        last=from_belief(last_belief(final), valid),
    )


@functools.partial(jax.jit, static_argnums=0)
def smoothed(kernel: Pass | Parallel, system: System, y: Array, valid: Any) -> Estimates:
    """`smooth` for a system."""
    summary, moments = kernel.run(system, y)
    return Estimates(**_estimates(summary, moments, y, valid)[0])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _forecast(kernel: Pass, steps: int, system: System, y: Array, valid: Any) -> Estimates:
    unseen = jnp.full((steps, y.shape[1]), jnp.nan, y.dtype)
    summary, moments = kernel.run(system, jnp.concatenate([y, unseen]))
    ahead = jax.tree.map(lambda x: x[len(y) :], moments)
    if ahead[2] is not None:  # states may stay unknown, so long as the forecast does not need them
        summary = summary._replace(unknown=jnp.sum(ahead[2]))
    return Estimates(**_estimates(summary, ahead, y, valid)[0])
