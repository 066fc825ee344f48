"""The likelihood, the filter, the smoother and forecasts."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Moments, shown_cov, spoiled
from .._gaussian.gaussian import from_parts
from .._inputs import Numbers, as_count, require
from .._pytree import changed
from .._status import Status, first_status
from . import exact, outliers, tasks
from .future import continued
from .integrated import Summary
from .kernels import Task, is_factored
from .parallel import Parallel
from .parts import check_lengths
from .results import Estimates, Filtered
from .rounding import mended
from .stage import wrapped
from .system import Model, System, checked, observations, ready, spanning, system_of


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
    model, y = checked(model, y)
    return _log_likelihood(Way.of(form, parallel), *padded_problem(model, y, len(y), len(y)))


def filter(model: Model, y: Numbers, *, form: str = "factored", parallel: bool = False) -> Filtered:
    """The state at each step given the observations up to it (Kalman, 1960).

    The arguments are those of `log_likelihood`.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> print(jaxkf.filter(level, [1, 3, 2, 5]).mean[:, 0].round(4))
    [0.5    2.     2.     3.8529]
    """
    model, y = checked(model, y)
    system, rows, valid = padded_problem(model, y, len(y), len(y) - 1)
    system = changed(system, moves=np.int32(len(y) - 1))  # so that the last state is filtered
    return _trimmed(_filter(Way.of(form, parallel), system, rows, valid), len(y))


def smooth(
    model: Model, y: Numbers, *, form: str = "factored", parallel: bool = False
) -> Estimates:
    """The state at each step given all the observations (Rauch, Tung and Striebel, 1965).

    The arguments are those of `log_likelihood`.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> print(jaxkf.smooth(level, [1, 3, 2, 5]).mean[:, 0].round(4))
    [1.0882 2.2647 2.7059 3.8529]
    """
    model, y = checked(model, y)
    problem = padded_problem(model, y, len(y), len(y) - 1)
    return _trimmed(smoothed(Way.of(form, parallel), *problem), len(y))


def smooth_parts(model: Model, y: Numbers, spans: tuple[Any, ...]) -> list[Moments]:
    """What each span of the states adds to a linear model's one output, given all of y."""
    model, y = checked(model, y)
    return running.trimmed(_parts(spans, *padded_problem(model, y, len(y), len(y) - 1)), len(y))


def forecast(
    model: Model, y: Numbers, steps: int, *, form: str = "factored", **future: Any
) -> Estimates:
    """The observations at the `steps` steps after the last row of y, noise included.

    Parts of the model that vary with time must cover those steps too: either they already do,
    or their further entries are passed by name, such as ``inputs=`` or ``observation=``. Those
    replace any that the model has. The model of some components also takes ``features=``, for a
    `components.regression`, and ``times=``, for a `components.matern`.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> lower, upper = jaxkf.forecast(level, [1, 3, 2, 5], steps=2).interval(0.95)
    >>> print(lower[:, 0].round(2), upper[:, 0].round(2))
    [0.68 0.13] [7.02 7.58]
    """
    steps = as_count("steps", steps)
    model = ready(model, y, future)
    y = observations(y, model)
    model = continued(model, len(y), steps, future)
    check_lengths(model, len(y) + steps, ", the forecast included; pass its future entries by name")
    horizon = running.padded_length(steps)
    problem = padded_problem(model, y, len(y) + horizon, len(y) + steps - 1)
    return _trimmed(_forecast(Way.of(form), horizon, *problem, np.int32(len(y))), steps)


class Way(NamedTuple):
    """The form in which to run, and whether in parallel."""

    factored: bool
    parallel: bool = False

    @staticmethod
    def of(form: str, parallel: bool = False) -> "Way":
        return Way(is_factored(form), bool(parallel))

    def may_go_negative(self, system: System) -> bool:
        """Whether rounding alone can leave a variance below zero."""
        return not self.factored and system.observation.may_be_exact

    def run(
        self, task: Callable[..., Any], system: System, y: Array, *more: Any, steps: Any = ()
    ) -> Any:
        """The result of one of the `tasks`."""
        if self.parallel:
            require(
                system.is_linear,
                "parallel=True needs a linear model with Gaussian noise and no angles; any other "
                "must take the steps in order",
            )
            if (passes := Parallel.of(self.factored, len(y))).blocks > 1:
                return la.full_precision(task)(passes, system, y, *more)
        return Task(task.__name__, task, self.factored, steps).run(system, y, *more)


def padded_problem(model: Model, y: Array, rows: int, moves: int) -> tuple[System, Array, Any]:
    """A system, its observations in at least so many rows, and whether the system is valid.

    If it is padded, to share a program with nearby lengths, the state moves only so many times.
    """
    size = running.padded_length(rows)
    system, valid = system_of(spanning(model, size))
    system = changed(system, moves=np.int32(moves)) if running.is_padding() else system
    return system, running.padded(y, size), valid


def _trimmed(result: Any, steps: int) -> Any:
    """A result without the rows of its padding."""
    rows = {k: v for k, v in vars(result).items() if k not in ("log_likelihood", "status", "last")}
    return changed(result, **running.trimmed(rows, steps))


def judged(summary: Summary, y: Array, valid: Any, *moments: Moments) -> tuple[Status, Array]:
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
        (summary.imprecise > 0, Status.IMPRECISE),
    )
    return status, valid & ~infinite


def _shown(moments: Any, valid: Any = True) -> Moments:
    mean, cov, reach = moments
    return Moments(spoiled(mean, valid), spoiled(shown_cov(cov, reach), valid))


def _estimates(
    summary: Summary, moments: Any, weights: Array | None, y: Array, valid: Any
) -> tuple[dict[str, Any], Array]:
    status, valid = judged(summary, y, valid, Moments(*moments[:2]))
    log_likelihood = spoiled(summary.log_likelihood, valid)
    return {
        **vars(_shown(moments, valid)),
        "log_likelihood": log_likelihood,
        "status": status,
        "weights": None
        if weights is None
        else spoiled(la.where(jnp.isnan(y), 0.0, weights), valid),
    }, valid


def _effort(use: str) -> Callable[..., running.Effort]:
    def of(*args: Any) -> running.Effort:
        system, y = next(pair for pair in itertools.pairwise(args) if isinstance(pair[0], System))
        return running.effort_for(use, len(y), *system.observation.shape)

    return of


@running.jit(static_argnums=0, effort=_effort("often"))
def _log_likelihood(way: Way, system: System, y: Array, valid: Any) -> Array:
    summary = way.run(tasks.likelihood, system, y)
    return spoiled(summary.log_likelihood, valid)


@running.jit(static_argnums=0, effort=_effort("again"))
def _filter(way: Way, system: System, y: Array, valid: Any) -> Filtered:
    summary, found = way.run(tasks.filter, system, y)
    if way.may_go_negative(system):
        usual = exact.usual_variances(system, found.predicted[1])
        found = found._replace(
            predicted=exact.cleared(found.predicted, usual),
            filtered=exact.cleared(found.filtered, usual),
            last=found.last._replace(cov=mended(found.last.cov, usual)),
        )
    estimates, valid = _estimates(summary, found.filtered, found.weights, y, valid)
    real = (jnp.arange(len(y), dtype=jnp.int32) <= system.moves)[:, None]
    innovations = wrapped(y - found.expected[0], system.observation.angles)
    return Filtered(
        **estimates,
        predicted=_shown(found.predicted, valid),
        expected=_shown(_with_tails(system, found.expected, 0), valid),
        innovations=spoiled(la.where(real, innovations, 0.0), valid),
        standardized_innovations=spoiled(la.where(real, found.standardized, 0.0), valid),
        log_likelihoods=spoiled(found.shares, valid),
        last=from_parts(found.last, valid),
    )


@running.jit(static_argnums=0, effort=_effort("again"))
def smoothed(way: Way, system: System, y: Array, valid: Any) -> Estimates:
    """`smooth` for a system."""
    summary, moments, weights = way.run(tasks.smooth, system, y, None)
    if way.may_go_negative(system):
        moments = exact.cleared(moments, exact.usual_variances(system, moments[1]))
    return Estimates(**_estimates(summary, moments, weights, y, valid)[0])


@running.jit(static_argnums=0, effort=_effort("once"))
def _parts(spans: tuple[Any, ...], system: System, y: Array, valid: Any) -> list[Moments]:
    """Only the parts' covariance is kept for each step, never that of the states."""
    sensor, states = system.observation, np.arange(system.observation.shape[1])
    own = np.array([(start <= states) & (states < stop) for start, stop in spans])
    pattern = la.as_pattern(np.where(own, np.array(sensor.matrix_pattern, object), 0.0))
    Z = la.Sparse(la.where(own[(None,) * (sensor.matrix.ndim - 2)], sensor.matrix, 0.0), pattern)
    summary, moments, _ = Way(True).run(tasks.smooth, system, y, Z)
    found = _estimates(summary, moments, None, y, valid)[0]
    pairs = (
        (found["mean"][:, i : i + 1], found["cov"][:, i : i + 1, i : i + 1])
        for i in range(len(spans))
    )
    return [Moments(*pair) for pair in pairs]


@running.jit(static_argnums=(0, 1), effort=_effort("once"))
def _forecast(
    way: Way, steps: int, system: System, y: Array, valid: Any, first: Array
) -> Estimates:
    summary, moments = way.run(tasks.forecast, system, y, first, steps=(steps,))
    return Estimates(**_estimates(summary, _with_tails(system, moments, first), None, y, valid)[0])


def _with_tails(system: System, moments: Any, first: Any) -> Any:
    """The outputs' moments from some step on, with the whole variance of any Student-t noise."""
    (mean, cov, reach), sensor = moments, system.observation
    if sensor.dof is None:
        return moments
    R = sensor.full_cov()
    R = R[None] if R.ndim == 2 else jax.lax.dynamic_slice_in_dim(R, first, len(cov))
    return mean, cov + jax.vmap(outliers.variance_beyond_scale, (0, None))(R, sensor.dof), reach
