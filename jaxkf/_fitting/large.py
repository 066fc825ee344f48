"""Fit a linear model with hundreds or thousands of parameters, by accelerated EM.

Each stage is a program of its own, so that the likelihood is compiled once for the climb and the
probes alike. A direct call runs the loops in Python, where it can show its progress. What falls in
the climb is the loss, which is minus the log-likelihood and any log-prior.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from tqdm import tqdm

from .. import _running as running
from .._gaussian import valid_or_nan
from .._optimiser import large as optimiser
from .._optimiser.implicit import at_maximum
from .._optimiser.large import LBFGSState, Whitening, lbfgs_init, lbfgs_step
from .._optimiser.space import Space
from .._pytree import changed, is_traced, record, static
from .._statespace.trials import score
from .._statespace.trials.passes import Parts, Trials, is_possible
from .._status import Status, first_status
from .._switches import choice
from . import large_problem as starts
from .estimate import is_rounded, typical_error
from .forecasting import moved_by, signs, tabulated
from .large_problem import LargeProblem
from .problem import Job, Options, Panel
from .result import Fit, criteria

Report = Callable[[int, float], None]
"""Is told the steps that have been taken so far, and the log-likelihood."""

# Below these sizes the general fit does as well. Only a direct call can go back to that one.
_MIN_SIZE_DIRECT, _MIN_SIZE_TRACED = 100, 400
_MAX_STEPS = 3000
# A climb has converged once a few steps in a row each promise less than this.
_NEGLIGIBLE_FALL = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-9}
# Real data often have their maximum at the end of a long and nearly level ridge. A climb that has
# become slow may end once a window of steps gains less than this for each parameter. Fitting
# the noise alone gains five hundred times as much.
_WINDOW_STEPS, _SLOW_GAIN = 32, 1e-3
# At a maximum, a step of Newton's promises less than the first of these. On a ridge it may promise
# as much as the second number of a slow climb's windows would gain.
_MAX_EXPECTED_FALL, _MAX_SLOW_WINDOWS = 0.01, 8
_MAX_NUMBERS_UNOPTIMIZED = 2**19
_SECONDS_BEFORE_A_LINE = 2.0


def fit_large(job: Job, options: Options, report: Report) -> Fit | None:
    """The fit; or None if this is no job for these passes."""
    is_direct = running.is_direct(job.models, job.panel, options)
    is_large = job.models.size > (_MIN_SIZE_DIRECT if is_direct else _MIN_SIZE_TRACED)
    if options.optimizer is not None or not choice("large_fit", is_large):
        return None
    if (large := job.models.as_large(job.panel, job.length)) is None:
        return None
    problem, panel, given = changed(large[0], log_prior=options.log_prior), large[1], job.panel
    if not is_direct:
        problem, panel, given = jax.lax.stop_gradient((problem, panel, given))
    same_gaps, partial_rows = len(panel) == 1, True
    if not is_traced(job.panel):
        gaps = np.isnan(np.asarray(job.panel))
        if np.sum(~gaps) < job.models.size:
            return None
        same_gaps = Trials.have_same_gaps(gaps)
        partial_rows = bool(np.any(gaps.any(axis=2) != gaps.all(axis=2)))
    if is_direct:  # The usual padding would be run thousands of times.
        steps = running.finely_rounded(np.asarray(job.length).item())
        panel, given = running.trimmed((panel, given), steps, axis=1)
    if (data := prepared(same_gaps, partial_rows, problem, panel)) is None:
        return None

    limit = options.max_steps or _MAX_STEPS
    climb = _begun(problem, data, limit)
    if not is_direct:
        climb = _climbed(problem, data, climb, is_patient=True, report=None)
        fit = _judged(problem, data, climb, given)
        return _with_derivatives(fit, climb.best.point, job, options, problem.space)
    if data.is_off_centre:
        climb = _begun_without_the_mean(problem, data, panel, limit, report) or climb
    for is_patient in False, True:
        climb = _climbed(problem, data, climb, is_patient, report)
        status = (fit := _judged(problem, data, climb, given)).status.name
        if status != "NOT_CONVERGED" or int(climb.steps) >= limit:
            break
    # The general fit says better what is wrong, and copes with outputs that have almost no noise.
    return fit if status in ("OK", "RIDGE", "NOT_CONVERGED", "CONSTANT", "UNBOUNDED") else None


@contextlib.contextmanager
def shown(progress: bool | None) -> Iterator[Report]:
    """A line on standard error: always, never, or by default on a terminal once it is slow."""
    if sys.stderr is None or not (sys.stderr.isatty() if progress is None else progress):
        yield lambda steps, log_likelihood: None
        return
    delay = 0 if progress else _SECONDS_BEFORE_A_LINE
    with tqdm(desc="fitting", unit=" steps", delay=delay) as line:

        def report(steps: int, log_likelihood: float) -> None:
            line.set_postfix_str(f"log-likelihood {log_likelihood:.2f}", refresh=False)
            line.update(steps - line.n)

        yield report


# The data and the loss.


def _lightly(*arguments: Any) -> running.Effort:
    """The effort for a stage whose time goes to LAPACK and to products, unless it is huge."""
    largest = max(np.size(x) for x in jax.tree.leaves(arguments))
    return running.Effort(optimize=largest > _MAX_NUMBERS_UNOPTIMIZED, brief=True)


_uncentred = running.jit(starts.uncentred, effort=_lightly)
_probes = running.jit(optimiser.probes, effort=_lightly)
_examined = running.jit(optimiser.examine, effort=_lightly)


@record
class Prepared:
    """The data as the passes take them, and where to start."""

    trials: Trials
    starts: tuple[Array, Array]  # The user's own, and one that is matched to the data.
    signal: Array | None  # Where the search for a family's mode starts.
    has_silent_output: Bool[Array, ""]  # Whether one never moves, and so is left out of `trials`.
    is_off_centre: Bool[Array, ""]  # Whether an input's mean is far larger than its spread.
    is_plain: tuple[bool, ...] = static()  # The leaves only in H, a constant d and a diagonal R.


class Evaluation(NamedTuple):
    loss: Float[Array, ""]
    gradient: Float[Array, " k"]
    moments: score.Moments


@running.jit(static_argnums=(0, 1), effort=_lightly)
def prepared(
    same_gaps: bool, partial_rows: bool, problem: LargeProblem, panel: Panel
) -> Prepared | None:
    """None if the model is not one for `_statespace.trials`."""
    params, steps = problem.space.start, panel.shape[1]
    if not is_possible(problem.system(params, steps)[0], partial_rows):
        return None
    try:
        parts = problem.parts(params, steps)[0]
    except ValueError:  # The inputs of a series change more than its offsets.
        return None
    is_one_group, is_silent = same_gaps and parts.family.is_gaussian, _is_silent(parts, panel)
    whole = Trials.of(panel, is_one_group)
    trials = Trials.of(jnp.where(is_silent[None, None], np.nan, panel), is_one_group)
    signals = whole.y
    if (signal := score.first_signal(parts, whole)) is not None:
        # An output with no events starts at the rate that expects half an event in all the data.
        signals = signal - jnp.log(jnp.where(is_silent, whole.counts, 1))[None, None, None]
    of_outputs, is_plain = problem.outputs_alone(steps)
    matched = starts.matched(problem, whole, signals, problem.space.coordinates(of_outputs))
    # The climb leaves a silent output's parameters as they start, and only `matched` suits them.
    given = jnp.where(is_silent.any(), matched, starts.nudged(problem))
    c_varies = parts.c[..., 0].size > 1
    is_off_centre = starts.is_off_centre(problem, panel) if c_varies else jnp.zeros((), bool)
    return Prepared(trials, (given, matched), signal, is_silent.any(), is_off_centre, is_plain)


def _is_silent(parts: Parts, panel: Panel) -> Bool[Array, " m"]:
    """The outputs whose likelihood has no maximum, and would lead the others' climb astray."""
    high, low = jnp.nanmax(panel, axis=(0, 1)), jnp.nanmin(panel, axis=(0, 1))
    if parts.family.is_gaussian:
        return (high == low) & (parts.R.ndim == 1)
    return (high == 0) & (low == 0) & parts.family.has_threshold


@running.jit(effort=lambda *_: running.Effort())
def likelihood(problem: LargeProblem, trials: Trials, point: Array, signal: Any) -> Evaluation:
    def parts_and_prior(point: Array) -> Any:
        return problem.parts_at(point, trials.steps), problem.prior(point)

    (parts, prior), pull_back = jax.vjp(parts_and_prior, point)
    value, in_parts, moments = score.likelihood(parts, trials, signal)
    return Evaluation(-value - prior, -pull_back((in_parts, jnp.ones_like(prior)))[0], moments)


@running.jit(effort=lambda *_: running.Effort(brief=True))
def _curvature(problem: LargeProblem, data: Prepared, point: Array, moments: score.Moments) -> Any:
    """Slopes D for which D Dᵀ is the rough curvature; its whitening; and where it may be wrong."""

    def both(point: Array) -> tuple[Array, Array]:
        parts = problem.parts_at(point, data.trials.steps)
        given = parts, data.trials, moments
        return score.in_standard_errors(*given), score.through_the_states(*given)

    eye = jnp.eye(len(point), dtype=point.dtype)
    slopes, sums = jax.vmap(lambda x: jax.jvp(both, (point,), (x,))[1])(eye)
    others = np.flatnonzero(~problem.space.coordinates(data.is_plain))
    suspect = jnp.concatenate([eye[others].T, sums], axis=1)
    whitening = Whitening.of(slopes, jnp.asarray(problem.space.is_bent))
    return slopes, whitening, suspect if suspect.shape[1] < len(point) else None


# The climb.


class Climb(NamedTuple):
    point: Float[Array, " k"]  # Where the loss is to be evaluated next.
    best: LBFGSState
    moments: score.Moments  # Those at the best point.
    losses: Any  # The best after each of the latest steps.
    steps: Any
    calm_steps: Any  # How many in a row have promised a negligible fall.
    is_over: Any
    max_steps: Any


def _begun(problem: LargeProblem, data: Prepared, max_steps: int) -> Climb:
    """A climb from the likelier of the two starts."""
    both = ((x, likelihood(problem, data.trials, x, data.signal)) for x in data.starts)
    (start, found), zero, limit = _likelier(*both), np.int32(0), np.int32(max_steps)
    losses = np.full(2 * _WINDOW_STEPS + 1, np.inf, start.dtype)
    return Climb(start, lbfgs_init(start), found.moments, losses, zero, zero, np.False_, limit)


@running.jit(effort=_lightly)
def _likelier(given: tuple[Array, Evaluation], other: tuple[Array, Evaluation]) -> Any:
    is_better = jnp.isfinite(other[1].loss) & ~(given[1].loss <= other[1].loss)
    return jax.tree.map(functools.partial(jnp.where, is_better), other, given)


def _begun_without_the_mean(
    problem: LargeProblem, data: Prepared, panel: Panel, max_steps: int, report: Report
) -> Climb | None:
    """A climb from the maximum for centred inputs, if the model can be moved to that."""
    centred = starts.centred(problem, panel)
    best = _climbed(centred, data, _begun(centred, data, max_steps), False, report).best
    point = _uncentred(problem, centred.centring, best.point)
    loss = likelihood(problem, data.trials, point, data.signal).loss
    is_as_likely = loss < best.loss + len(point)
    data = changed(data, starts=(point, point))
    return _begun(problem, data, max_steps) if is_as_likely else None


def _climbed(
    problem: LargeProblem, data: Prepared, climb: Climb, is_patient: bool, report: Report | None
) -> Climb:
    """Go on to the end. Without a `report` the loops are JAX's, and so can be traced."""
    settings = problem.space.is_bent, np.bool_(is_patient)

    def repeat(body: Callable[[Climb], Climb], climb: Climb, end: Any) -> Climb:
        if report is None:
            return jax.lax.while_loop(lambda x: ~x.is_over & (x.steps < end), body, climb)
        while not climb.is_over and int(climb.steps) < int(end):
            climb = body(climb)
        return climb

    def under_one_curvature(climb: Climb) -> Climb:
        """The curvature changes most in the first steps, and is found anew less and less often."""
        _, whitening, _ = _curvature(problem, data, climb.best.point, climb.moments)

        def step(climb: Climb) -> Climb:
            found = likelihood(problem, data.trials, climb.point, climb.moments.signal)
            climb = _step(climb, found, whitening, *settings)
            if report is not None:
                report(int(climb.steps), -float(climb.best.loss))
            return climb

        return repeat(step, climb, end=4 + (int(climb.steps) if report else climb.steps) * 5 // 4)

    return repeat(under_one_curvature, climb._replace(is_over=np.False_), climb.max_steps)


@running.jit(effort=_lightly)
def _step(
    climb: Climb, found: Evaluation, whitening: Whitening, is_bent: Array, is_patient: Array
) -> Climb:
    move, best = lbfgs_step(climb.best, climb.point, found.loss, found.gradient, whitening, is_bent)
    is_kept = jnp.all(best.point == climb.point)
    moments = jax.tree.map(functools.partial(jnp.where, is_kept), found.moments, climb.moments)
    losses, steps = jnp.append(climb.losses[1:], best.loss), climb.steps + 1

    is_calm = best.fraction * best.expected_fall < _NEGLIGIBLE_FALL[move.dtype]
    calm_steps = jnp.where(is_calm, climb.calm_steps + 1, 0)
    earlier, latest = -jnp.diff(losses[::_WINDOW_STEPS])
    is_slow = (latest < _SLOW_GAIN * len(move)) & (latest > earlier / 4) & ~is_patient
    is_over = (calm_steps >= 4) | is_slow | (steps >= climb.max_steps) | ~jnp.isfinite(best.loss)
    climb = climb._replace(point=climb.point + move, best=best, moments=moments, losses=losses)
    return climb._replace(steps=steps, calm_steps=calm_steps, is_over=is_over)


# The result.


def _judged(problem: LargeProblem, data: Prepared, climb: Climb, given: Panel) -> Fit:
    """The fit where a climb has ended. The `given` panel is the user's, with its own origin."""
    slopes, whitening, suspect = _curvature(problem, data, climb.best.point, climb.moments)
    directions, points = _probes(climb.best.point, whitening, suspect)

    def gradient(point: Array) -> Array:
        return likelihood(problem, data.trials, point, climb.moments.signal).gradient

    if is_traced(points):
        gradients: Any = jax.lax.map(gradient, points)
    else:
        gradients = np.stack(list(map(gradient, np.asarray(points))))
    examined = _examined(slopes, whitening, directions, gradients)
    return _standard_errors(problem, data, climb, given, whitening, examined)


@running.jit(effort=_lightly)
def _standard_errors(
    problem: LargeProblem,
    data: Prepared,
    climb: Climb,
    given: Panel,
    whitening: Whitening,
    examined: optimiser.Examined,
) -> Fit:
    point, space, trials = climb.best.point, problem.space, data.trials
    z = signs(len(point) + len(examined.is_level)).astype(point.dtype)
    errors, moves = optimiser.uncertainty(problem.decode, point, whitening, examined, z)
    params, (parts, valid) = problem.decode(point), problem.parts(space.decode(point), trials.steps)
    value, y = -climb.best.loss - problem.prior(point), trials.y

    on_a_ridge = _MAX_SLOW_WINDOWS * _SLOW_GAIN * len(point)
    allowed = jnp.where(errors.ridge, on_a_ridge, _MAX_EXPECTED_FALL)
    is_short = ~(examined.expected_fall < allowed) | (climb.steps >= climb.max_steps)
    is_precise, count = score.is_precise(parts, trials, climb.moments), jnp.sum(trials.counts)
    is_constant = is_coarse = jnp.zeros((), bool)
    if parts.family.is_gaussian:
        is_constant = jnp.any(jnp.nanmax(y, axis=(0, 1, 2)) <= jnp.nanmin(y, axis=(0, 1, 2)))
        fitted = jnp.where(trials.counts[None, None] > 0, given, np.nan)
        is_coarse = is_rounded(fitted, typical_error(value, count))
    status = first_status(
        (jnp.any(jnp.isinf(y)), Status.INVALID_DATA),
        (jnp.all(jnp.isnan(y)) & ~data.has_silent_output, Status.NO_DATA),
        (~jnp.asarray(valid), Status.INVALID_MODEL),
        (~jnp.isfinite(value), Status.NOT_FINITE),
        (is_constant & (is_short | ~is_precise), Status.CONSTANT),
        (is_coarse | ~is_precise, Status.IMPRECISE),
        (is_short, Status.NOT_CONVERGED),
        (data.has_silent_output, Status.CONSTANT if parts.family.is_gaussian else Status.UNBOUNDED),
        (errors.ridge, Status.RIDGE),
    )
    others = moved_by(moves, space.constraints, params, errors.std_errors)
    value = valid_or_nan(value, jnp.isfinite(value) & valid)
    aic, bic = criteria(value, space.freedom, count)
    fit = Fit(params, None, value, errors.std_errors, aic, bic, status, climb.steps)
    models = None if problem.reported else tabulated(problem.build, others)
    return changed(fit, params_cov=errors.cov, _alternatives=others, _models=models)


def _with_derivatives(fit: Fit, point: Array, job: Job, options: Options, space: Space) -> Fit:
    """The same fit, which moves with the data as the general likelihood says."""
    problem = job.models.problem(job.panel, job.length)

    def objective(point: Array) -> Array:
        params = space.decode(point)
        each = jax.vmap(functools.partial(problem.terms, params))(problem.panel, problem.inputs)
        return jnp.sum(each.log_likelihood) + options.prior(problem, params)

    value = fit.log_likelihood
    point, height = at_maximum(point, value, jnp.isfinite(value), running.hoisted(objective, point))
    params = space.decode(point)
    height -= options.prior(problem, params)
    change = jnp.nan_to_num(height - jax.lax.stop_gradient(height))
    fit = changed(fit, params=problem.reported(params), log_likelihood=value + change)
    return changed(fit, aic=fit.aic - 2 * change, bic=fit.bic - 2 * change)
