"""The likelihood, the filter and the smoother."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Moments, shown_cov, valid_or_nan
from .._gaussian.gaussian import from_parts
from .._inputs import Numbers, require
from .._precision import IMPRECISE_FILTER, MEANINGLESS_LIKELIHOOD, widening
from .._pytree import changed, field_names
from . import rounding
from .consecutive import with_previous_state
from .dispatch import Method
from .equation import Formula, wrapped
from .families import Density
from .families.predictive import Predictive
from .model import Model, fields, ready, with_finite_noise
from .results import Estimates, FamilyForecast, Filtered, as_unknown
from .shortcuts import in_the_step
from .summary import Marginals, Summary, judged
from .switching.mixture import mixture_of
from .system import Problem, System, checked, system_of

Result = TypeVar("Result", bound=Estimates)


@widening
def log_likelihood(
    model: Model, y: Numbers, *, form: str = "factored", parallel: bool = False
) -> Float[Array, ""]:
    """The log marginal likelihood, log p(y), without keeping a covariance for each step.

    It is the sum over steps of log N(y; H m + d, H P Hᵀ + R), and with a flat prior the exact
    diffuse likelihood (Durbin and Koopman, 2012, section 7.2). It can be differentiated to any
    order in every part of the model and in y.

    Args:
        model: a `LinearModel`, a `NonlinearModel` or a `SwitchingModel`.
        y: the observations, (T,) or (T, m). NaN means missing, entry by entry.
        form: "factored" updates a square root of each covariance, and cannot lose
            definiteness. "covariance" is the classical update: quicker, but it fails once
            variances differ by nearly the precision.
        parallel: use an associative scan over time, for a linear model.

    Bad values that are traced give NaN, and so do data whose noise float32 has rounded away;
    `filter` gives the reason as a status.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> score = jax.grad(jaxkf.log_likelihood)(level, [1, np.nan, 2, 5])
    >>> print(f"{score.transition_cov:.6f} {score.observation_cov:.6f}")
    0.921053 0.204986
    """
    formula = getattr(model, "_formula", None)  # Only a Matérn's model has one, for its F and Q.
    model, y = checked(model, y)
    formula = formula if model._family.is_gaussian and not parallel else None
    return _log_likelihood(Method.of(form, parallel), problem_of(model, y, formula=formula))


@widening
def filter(model: Model, y: Numbers, *, form: str = "factored", parallel: bool = False) -> Filtered:
    """The state at each step given the observations up to it (Kalman, 1960).

    The arguments are those of `log_likelihood`.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> print(jaxkf.filter(level, [1, 3, 2, 5]).mean[:, 0].round(4))
    [0.5    2.     2.     3.8529]
    """
    is_blind = with_finite_noise(model := ready(model, y))[1]
    model, y = checked(model, y)
    problem = problem_of(model, y)
    # The state stays put after the last row, so that the pass ends with the last filtered state.
    system = changed(problem.system, transition_count=np.int32(len(y) - 1))
    found = trimmed(_filter(Method.of(form, parallel), problem._replace(system=system)), len(y))
    return changed(found, expected=as_unknown(found.expected, is_blind))


@widening
def smooth(
    model: Model,
    y: Numbers,
    *,
    form: str = "factored",
    parallel: bool = False,
    cross_cov: bool = False,
) -> Estimates:
    """The state at each step given all the observations (Rauch, Tung and Striebel, 1965).

    The other arguments are those of `log_likelihood`. With `cross_cov`, the result also has the
    covariance of each state with the one before, as EM needs. No covariance is inverted: the
    covariance form takes Durbin and Koopman's r and N back through the filter's gains, and the
    factored form undoes the filter's rotations.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> print(jaxkf.smooth(level, [1, 3, 2, 5]).mean[:, 0].round(4))
    [1.0882 2.2647 2.7059 3.8529]
    """
    model, y = checked(model, y)
    problem = problem_of(model, y, transition_count=len(y) - 1)
    found = trimmed(smoothed(method := Method.of(form, parallel), problem), len(y))
    if not cross_cov:
        return found
    require(problem.system.switching is None, "cross_cov needs a model that does not switch")
    return changed(found, cross_cov=running.trimmed(_cross_cov(method, problem), len(y) - 1))


def smooth_parts(model: Model, y: Numbers, spans: tuple[tuple[int, int], ...]) -> list[Moments]:
    """What each span of the states adds to a linear model's outputs, given all of y."""
    model, y = checked(model, y)
    return running.trimmed(_parts(spans, problem_of(model, y, transition_count=len(y) - 1)), len(y))


def problem_of(
    model: Model,
    y: Array,
    *,
    rows: int | None = None,
    transition_count: int | None = None,
    formula: Formula | None = None,
) -> Problem:
    """The problem for a checked model and y, with NaN after y up to at least `rows` in all.

    A direct call is padded further, to share a program with nearby lengths. The state then makes
    only `transition_count` transitions; by default, one after each row of y.
    """
    is_padded = is_direct = running.is_direct(model, y)
    size = running.padded_length(len(y), model, y)
    if rows is not None:  # A forecast mostly comes with a fit, so it pads in a batch as that does.
        shared = running.shared_length(rows, model, y)
        size, is_padded = shared or rows, is_direct or bool(shared)
    padded = model._padded_to(size)
    system, valid = in_the_step.system_with(formula, padded) if formula else system_of(padded)
    if is_padded:
        count = len(y) if transition_count is None else transition_count
        system = changed(system, transition_count=np.int32(count))
        # A series that starts at once spares its program the wait for a first observation.
        if is_direct and system.is_linear_gaussian and not system.initial.is_finite:
            system = changed(system, may_start_late=bool(np.isnan(np.asarray(y)[:1]).all()))
    return Problem(system, running.padded(y, size), valid)


def trimmed(result: Result, steps: int) -> Result:
    """A result without the rows of its padding."""
    if isinstance(result, FamilyForecast):
        result = changed(result, _predictive=result._predictive.trimmed(steps))
    names = set(field_names(result)) - {"log_likelihood", "status", "last", "_predictive"}
    return changed(result, **running.trimmed({x: getattr(result, x) for x in names}, steps))


def effort_of(use: running.Use) -> Callable[..., running.Effort]:
    """How hard to compile a function, given its arguments, of which one is a `Problem`."""

    def of(*args: Any) -> running.Effort:
        system, y, _ = next(x for x in args if isinstance(x, Problem))
        return running.effort_for(use, len(y), system.outputs, system.states)

    return of


# Each function below is the whole compiled program of a public one.


@running.jit(static_argnums=0, effort=effort_of("often"))
def _log_likelihood(method: Method, problem: Problem) -> Array:
    summary = method.tasks(problem.system).likelihood(problem.system, problem.y)
    has_digits = problem.system.rounding_share(problem.y, summary.totals) < MEANINGLESS_LIKELIHOOD
    return valid_or_nan(valid_or_nan(summary.log_likelihood, has_digits), problem.valid)


@running.jit(static_argnums=0, effort=effort_of("again"))
def _filter(method: Method, problem: Problem) -> Filtered:
    system, y, _ = problem
    summary, found = method.tasks(system).filter(system, y)
    (predicted, outputs, filtered), last = found.beliefs, found.last
    if _may_go_negative(method, system):
        typical = rounding.typical_variances(system, predicted.cov)
        predicted = predicted._replace(cov=rounding.cleared(predicted.cov, typical))
        filtered = filtered._replace(cov=rounding.cleared(filtered.cov, typical))
        last = last._replace(cov=rounding.mended(last.cov, typical))
    estimates, valid = estimates_of(problem, summary, filtered, found.weights, found.probabilities)
    is_real = (jnp.arange(len(y), dtype=jnp.int32) <= system.transition_count)[:, None]
    if not (system.family.is_gaussian or isinstance(system.family, Density) or system.switching):
        # Noise such as Student's has more variance than R.
        R = system.observation.full_cov()
        R = R[None] if R.ndim == 2 else R[: len(outputs.cov)]
        outputs = outputs._replace(cov=outputs.cov + jax.vmap(system.family.extra_covariance)(R))
    expected, standardized = _shown(outputs, valid), found.standardized
    if isinstance(system.family, Density):  # So far those are the signal's moments.
        expected = Predictive(system.family.spread(y.shape), expected).moments()
        informs = jnp.isfinite(expected.std) & (expected.std > 0)
        sd = jnp.where(informs, expected.std, 1.0)
        standardized = jnp.where(informs, (y - expected.mean) / sd, np.nan)
    innovations = wrapped(y - expected.mean, system.observation_angles)
    return Filtered(
        **fields(estimates),
        predicted=_shown(predicted, valid),
        expected=expected,
        innovations=valid_or_nan(jnp.where(is_real, innovations, 0.0), valid),
        standardized_innovations=valid_or_nan(jnp.where(is_real, standardized, 0.0), valid),
        log_likelihoods=valid_or_nan(found.log_likelihoods, valid),
        last=_last(system, last, valid),
    )


@running.jit(static_argnums=0, effort=effort_of("again"))
def smoothed(method: Method, problem: Problem) -> Estimates:
    system = problem.system
    summary, marginals, *others = method.tasks(system).smooth(system, problem.y)
    if _may_go_negative(method, system):
        typical = rounding.typical_variances(system, marginals.cov)
        marginals = marginals._replace(cov=rounding.cleared(marginals.cov, typical))
    return estimates_of(problem, summary, marginals, *others)[0]


@running.jit(static_argnums=0, effort=effort_of("again"))
def _cross_cov(method: Method, problem: Problem) -> Float[Array, "T-1 n n"]:
    states, pairs = problem.system.states, with_previous_state(problem.system)
    summary, marginals, *_ = method.tasks(pairs).smooth(pairs, problem.y)
    return estimates_of(problem, summary, marginals)[0].cov[1:, :states, states:]


@running.jit(static_argnums=0, effort=effort_of("once"))
def _parts(spans: tuple[tuple[int, int], ...], problem: Problem) -> list[Moments]:
    """Only the parts' covariance is kept for each step, never that of the states."""
    system = problem.system
    H, states = system.observation.matrix, np.arange(system.states)
    own = np.array([(start <= states) & (states < stop) for start, stop in spans])
    # Z has the rows of H once for each span, with zeros outside it.
    m = system.outputs
    own, H = np.repeat(own, m, axis=0), jnp.concatenate([H] * len(spans), axis=-2)
    pattern = np.where(own, np.array(system.observation.matrix_pattern * len(spans), object), 0.0)
    Z = la.Sparse(jnp.where(own[(None,) * (H.ndim - 2)], H, 0.0), la.as_pattern(pattern))
    summary, marginals, *_ = Method("factored").tasks(system).smooth(system, problem.y, Z)
    found, _ = estimates_of(problem, summary, marginals)
    each = (slice(i * m, (i + 1) * m) for i in range(len(spans)))
    return [Moments(found.mean[:, i], found.cov[:, i, i]) for i in each]


def _last(system: System, last: Any, valid: Array) -> Any:
    if system.switching is None:
        return from_parts(last, valid)
    each, log_probabilities = last
    regimes = tuple(from_parts(parts, valid) for parts in each)
    return mixture_of(regimes, log_probabilities, system.state_angles)


def _may_go_negative(method: Method, system: System) -> bool:
    """Whether rounding alone can leave a variance below zero."""
    return not method.has_root and system.observation.may_be_noise_free and not system.switching


def _shown(marginals: Marginals, valid: ArrayLike) -> Moments:
    cov = shown_cov(marginals.cov, marginals.unknown)
    return Moments(valid_or_nan(marginals.mean, valid), valid_or_nan(cov, valid))


def estimates_of(
    problem: Problem,
    summary: Summary,
    marginals: Marginals,
    weights: Array | None = None,
    probabilities: Array | None = None,
) -> tuple[Estimates, Array]:
    """The result as users see it, and whether it means anything."""
    system, y, _ = problem
    share = system.rounding_share(y, summary.totals) * system.long_memory(len(y))
    summary = summary._replace(imprecise=summary.imprecise | (share > IMPRECISE_FILTER))
    status, valid = judged(summary, y, problem.valid, marginals)
    shown, log_likelihood = _shown(marginals, valid), valid_or_nan(summary.log_likelihood, valid)
    if weights is not None:
        weights = jnp.where(jnp.isnan(y), 0.0, weights)
    others = {"weights": weights, "probabilities": probabilities}
    others = jax.tree.map(lambda x: valid_or_nan(x, valid), others)
    return Estimates(shown.mean, shown.cov, log_likelihood, status, **others), valid
