"""Fit a linear model with hundreds or thousands of parameters, from its one start.

Each stage is a program of its own, so that the likelihood is compiled once for the climb and the
probes alike. A direct call runs the loops in Python, where it can show its progress.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _running as running
from .._gaussian import valid_or_nan
from .._optimiser import large_curvature
from .._optimiser.implicit import at_maximum
from .._optimiser.large_curvature import Examined, Probes
from .._optimiser.lbfgs import LBFGSState, Whitening, lbfgs
from .._precision import IMPRECISE_FIT, rounding_share
from .._pytree import changed, is_traced, record, static
from .._statespace import trials as engine
from .._statespace.trials import Moments, Trials
from .._status import Status, first_status
from .._switches import choice
from .alternatives import moved_by, signs, tabulated
from .estimate import Options
from .large_problem import LargeProblem
from .problem import Job, Panel
from .progress import Report

# Below these sizes the general fit does as well. Only a direct call can go back to that one.
_MIN_SIZE_DIRECT, _MIN_SIZE_TRACED = 100, 400
_MAX_STEPS = 3000
_NUDGE = 1e-4
# A climb has converged once a few steps in a row each promise less than this.
_NEGLIGIBLE_FALL = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-9}
# Real data often have their maximum at the end of a long and nearly level ridge. A climb that has
# become slow may end once a window of steps gains less than this for each parameter. Fitting
# the noise alone gains five hundred times as much.
_WINDOW_STEPS, _SLOW_GAIN = 32, 1e-3


def _plainly(*arguments: Any) -> running.Effort:
    """The effort for a stage whose time goes to LAPACK and to products of matrices."""
    return running.Effort(optimize=False, brief=True)


@record
class _Setup:
    """The data as the passes take them, and where the climb starts."""

    trials: Trials
    start: Float[Array, " k"]
    signal: Array | None
    only_outputs: tuple[bool, ...] = static()


class _Evaluation(NamedTuple):
    """The loss is minus the log-likelihood and minus any log-prior."""

    loss: Float[Array, ""]
    gradient: Float[Array, " k"]
    moments: Moments


class _Climb(NamedTuple):
    point: Float[Array, " k"]  # Where the loss is to be evaluated next.
    best: LBFGSState
    moments: Moments  # Those at the best point.
    losses: Float[Array, " steps"]  # The best after each of the latest steps.
    steps: Array
    calm_steps: Array
    is_over: Array


def fit_large(job: Job, options: Options, report: Report) -> dict[str, Any] | None:
    """The numbers of a `Fit`; or None if this is no job for these passes."""
    is_direct = running.is_direct(job[:3], options)
    is_large = job.models.size > (_MIN_SIZE_DIRECT if is_direct else _MIN_SIZE_TRACED)
    if options.optimizer is not None or not choice("large_fit", is_large):
        return None
    if (given := job.models.as_large(job.panel, job.length)) is None:
        return None
    large = changed(given[0], log_prior=options.log_prior), given[1]
    problem, panel = large if is_direct else jax.lax.stop_gradient(large)
    same_gaps, partial_rows = len(panel) == 1, True
    if not is_traced(job.panel):
        gaps = np.isnan(np.asarray(job.panel))
        if np.sum(~gaps) < job.models.size:
            return None
        same_gaps = Trials.have_same_gaps(gaps)
        partial_rows = bool(np.any(gaps.any(axis=2) != gaps.all(axis=2)))
    if is_direct:  # The usual padding would be run thousands of times.
        panel = running.trimmed(panel, running.finely_rounded(int(job.length)), axis=1)
    if (setup := _setup(same_gaps, partial_rows, problem, panel)) is None:
        return None

    limit = options.max_steps or _MAX_STEPS
    fit = _Stages(problem, setup, is_direct, limit, report)
    climb = fit.begin()
    for is_patient in (False, True) if is_direct else (True,):
        climb = fit.climb(climb, is_patient)
        numbers = fit.judge(climb, panel)
        if is_direct and (numbers["status"].name != "NOT_CONVERGED" or int(climb.steps) >= limit):
            break
    if not is_direct:
        return _with_derivatives(numbers, climb.best.point, job, options, given[0])
    # The general fit says better what is wrong, and copes with outputs that have almost no noise.
    is_final = numbers["status"].name in ("OK", "RIDGE", "NOT_CONVERGED", "CONSTANT")
    return numbers if is_final else None


class _Stages(NamedTuple):
    problem: LargeProblem
    setup: _Setup
    is_direct: bool
    max_steps: int
    report: Report

    def evaluate(self, point: Array, signal: Array | None) -> _Evaluation:
        return _likelihood(self.problem, self.setup.trials, point, signal)

    def begin(self) -> _Climb:
        start, zero = self.setup.start, np.int32(0)
        moments = self.evaluate(start, self.setup.signal).moments
        best = lbfgs(self.problem.is_bent).init(start)
        losses = np.full(2 * _WINDOW_STEPS + 1, np.inf, start.dtype)
        return _Climb(start, best, moments, losses, zero, zero, np.False_)

    def climb(self, climb: _Climb, is_patient: bool) -> _Climb:
        limits, is_bent = (np.int32(self.max_steps), np.bool_(is_patient)), self.problem.is_bent

        def under_one_curvature(climb: _Climb) -> _Climb:
            """The curvature changes most in the first steps, and is found anew less and less."""
            whitening, end = self.curvature(climb)[1], 4 + climb.steps * 5 // 4

            def step(climb: _Climb) -> _Climb:
                found = self.evaluate(climb.point, climb.moments.signal)
                climb = _step(climb, found, whitening, is_bent, *limits)
                if self.is_direct:
                    self.report(int(climb.steps), -float(climb.best.loss))
                return climb

            return self.repeat(lambda over, steps: ~over & (steps < end), step, climb)

        climb = climb._replace(is_over=np.False_)
        return self.repeat(lambda over, _: ~over, under_one_curvature, climb)

    def repeat(self, goes_on: Any, body: Callable[[_Climb], _Climb], climb: _Climb) -> _Climb:
        if not self.is_direct:
            return jax.lax.while_loop(lambda x: goes_on(x.is_over, x.steps), body, climb)
        while goes_on(*jax.device_get((climb.is_over, climb.steps))):
            climb = body(climb)
        return climb

    def curvature(self, climb: _Climb) -> tuple[Array, Whitening, Array]:
        return _information(self.problem, self.setup, climb.best.point, climb.moments)

    def judge(self, climb: _Climb, panel: Panel) -> dict[str, Any]:
        (slopes, whitening, suspect), signal = self.curvature(climb), climb.moments.signal
        probes = _probes(climb.best.point, whitening, suspect)
        if self.is_direct:
            gradients = np.stack(
                [self.evaluate(x, signal).gradient for x in np.asarray(probes.points)]
            )
        else:
            gradients = jax.lax.map(lambda x: self.evaluate(x, signal).gradient, probes.points)
        examined = _curvature(slopes, whitening, probes, gradients)
        is_exhausted = (int(climb.steps) if self.is_direct else climb.steps) >= self.max_steps
        return _numbers(
            self.problem, self.setup.trials, panel, climb, is_exhausted, whitening, examined
        )


@running.jit(static_argnums=(0, 1), effort=_plainly)
def _setup(
    same_gaps: bool, partial_rows: bool, problem: LargeProblem, panel: Panel
) -> _Setup | None:
    space, steps = problem.space, panel.shape[1]
    system = problem.system(space.params(space.guess), steps)[0]
    if not engine.is_possible(system, partial_rows):
        return None
    try:
        parts = problem.parts(space.params(space.guess), steps)[0]
    except ValueError:  # The inputs of a series change more than its offsets.
        return None
    trials = Trials.of(panel, is_one_group=same_gaps and system.family.is_gaussian)
    signal = engine.first_signal(parts, trials)
    # A start with zeros or equal states may be a saddle, which a climb could never leave.
    nudge = _NUDGE * np.random.default_rng(0).normal(size=space.size)
    start = space.encode(space.guess) + nudge.astype(panel.dtype)
    return _Setup(trials, start, signal, tuple(problem.only_outputs(steps)))


@running.jit(effort=lambda *_: running.Effort())
def _likelihood(problem: LargeProblem, trials: Trials, point: Array, signal: Any) -> _Evaluation:
    def parts_and_prior(point: Array) -> Any:
        return problem.parts(problem.space.decode(point), trials.steps)[0], problem.prior(point)

    (parts, prior), pull_back = jax.vjp(parts_and_prior, point)
    value, score, moments = engine.likelihood(parts, trials, signal)
    return _Evaluation(-value - prior, -pull_back((score, jnp.ones_like(prior)))[0], moments)


@running.jit(effort=lambda *_: running.Effort(brief=True))
def _information(problem: LargeProblem, setup: _Setup, point: Array, moments: Moments) -> Any:
    """The curvature's root and its whitening; and the directions in which it may be wrong."""

    def both(point: Array) -> tuple[Array, Array]:
        given = (
            problem.parts(problem.space.decode(point), setup.trials.steps)[0],
            setup.trials,
            moments,
        )
        return engine.in_standard_errors(*given), engine.through_the_states(*given)

    eye = jnp.eye(len(point), dtype=point.dtype)
    slopes, sums = jax.vmap(lambda x: jax.jvp(both, (point,), (x,))[1])(eye)
    others = np.flatnonzero(~problem.coordinates(list(setup.only_outputs)))
    suspect = jnp.concatenate([eye[others].T, sums], axis=1)
    whitening = Whitening.of(slopes, jnp.asarray(problem.is_bent))
    return slopes, whitening, suspect if suspect.shape[1] < len(point) else None


@running.jit(effort=_plainly)
def _step(
    climb: _Climb,
    found: _Evaluation,
    whitening: Whitening,
    is_bent: Array,
    max_steps: Array,
    is_patient: Array,
) -> _Climb:
    extra = {"value": found.loss, "whitening": whitening}
    move, best = lbfgs(is_bent).update(found.gradient, climb.best, climb.point, **extra)
    is_kept = jnp.all(best.point == climb.point)
    moments = jax.tree.map(functools.partial(jnp.where, is_kept), found.moments, climb.moments)
    losses, steps = jnp.append(climb.losses[1:], best.loss), climb.steps + 1

    is_calm = best.fraction * best.expected_fall < _NEGLIGIBLE_FALL[move.dtype]
    calm_steps = jnp.where(is_calm, climb.calm_steps + 1, 0)
    earlier, latest = -jnp.diff(losses[::_WINDOW_STEPS])
    is_slow = (latest < _SLOW_GAIN * len(move)) & (latest > earlier / 4) & ~is_patient
    is_over = (calm_steps >= 4) | is_slow | (steps >= max_steps) | ~jnp.isfinite(best.loss)
    return _Climb(climb.point + move, best, moments, losses, steps, calm_steps, is_over)


_probes = running.jit(Probes.of, effort=_plainly)
_curvature = running.jit(large_curvature.examine, effort=_plainly)


@running.jit(effort=_plainly)
def _numbers(
    problem: LargeProblem,
    trials: Trials,
    panel: Panel,
    climb: _Climb,
    is_exhausted: Array,
    whitening: Whitening,
    examined: Examined,
) -> dict[str, Any]:
    point, space = climb.best.point, problem.space
    z, params = (
        signs(len(point) + len(examined.is_level)).astype(point.dtype),
        problem.decode(point),
    )
    errors, moves = large_curvature.uncertainty(problem.decode, point, whitening, examined, z)
    parts, valid = problem.parts(space.decode(point), trials.steps)
    value = -climb.best.loss - problem.prior(point)

    allowed = jnp.where(errors.ridge, 8 * _SLOW_GAIN * len(point), 0.01)
    is_short = ~(examined.expected_fall < allowed) | is_exhausted
    is_constant = jnp.nanmax(panel, axis=(0, 1)) <= jnp.nanmin(panel, axis=(0, 1))
    is_rounded = parts.family.is_gaussian and rounding_share(panel, 0.0) > IMPRECISE_FIT
    is_precise = engine.is_precise(parts, trials, climb.moments)
    status = first_status(
        (jnp.any(jnp.isinf(panel)), Status.INVALID_DATA),
        (jnp.all(jnp.isnan(panel)), Status.NO_DATA),
        (~jnp.asarray(valid), Status.INVALID_MODEL),
        (~jnp.isfinite(value), Status.NOT_FINITE),
        (
            parts.family.is_gaussian & jnp.any(is_constant) & (is_short | ~is_precise),
            Status.CONSTANT,
        ),
        (is_rounded | ~is_precise, Status.IMPRECISE),
        (is_short, Status.NOT_CONVERGED),
        (errors.ridge, Status.RIDGE),
    )
    others = moved_by(moves, space.constraints, params, errors.std_errors)
    value = valid_or_nan(value, jnp.isfinite(value) & valid)
    return {
        "params": params,
        "_alternatives": others,
        "_models": None if problem.reported else tabulated(problem.build, others),
        "std_errors": errors.std_errors,
        "params_cov": errors.cov,
        "log_likelihood": value,
        "aic": 2 * space.freedom - 2 * value,
        "bic": jnp.log(jnp.maximum(jnp.sum(trials.counts), 1)) * space.freedom - 2 * value,
        "status": status,
        "steps": climb.steps,
    }


def _with_derivatives(
    numbers: dict[str, Any], point: Array, job: Job, options: Options, large: LargeProblem
) -> dict[str, Any]:
    """The same numbers, which move with the data as the general likelihood says."""
    problem, space = job.models.problem(job.panel, job.length), jax.lax.stop_gradient(large.space)

    def objective(point: Array) -> Array:
        params = space.decode(point)
        each = jax.vmap(functools.partial(problem.terms, params))(problem.panel, problem.inputs)
        return jnp.sum(each.log_likelihood) + options.prior(problem, params)

    value = numbers["log_likelihood"]
    point, height = at_maximum(point, value, jnp.isfinite(value), running.hoisted(objective, point))
    params = space.decode(point)
    height -= options.prior(problem, params)
    change = jnp.nan_to_num(height - jax.lax.stop_gradient(height))
    moved = {"log_likelihood": change, "aic": -2 * change, "bic": -2 * change}
    params = problem.reported(params)
    return numbers | {k: numbers[k] + x for k, x in moved.items()} | {"params": params}
