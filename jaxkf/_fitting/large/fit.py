"""Decide whether a job is a large fit, take it through the stages, and judge where it ends."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import _running as running
from ..._gaussian import valid_or_nan
from ..._optimiser import large_curvature
from ..._optimiser.implicit import at_maximum
from ..._optimiser.large_curvature import Examined, Probes
from ..._optimiser.lbfgs import Whitening
from ..._precision import IMPRECISE_FIT, rounding_share
from ..._pytree import changed, is_traced
from ..._statespace import trials as engine
from ..._statespace.trials import Trials
from ..._status import Status, first_status
from ..._switches import choice
from ..alternatives import moved_by, signs, tabulated
from ..estimate import Options
from ..problem import Job, Panel
from ..progress import Report
from . import starts
from .climb import SLOW_GAIN, Climb, begun, climbed
from .objective import Prepared, curvature, lightly, likelihood, prepared
from .problem import LargeProblem

# Below these sizes the general fit does as well. Only a direct call can go back to that one.
_MIN_SIZE_DIRECT, _MIN_SIZE_TRACED = 100, 400
_MAX_STEPS = 3000
# At a maximum, a step of Newton's promises less than the first of these. On a ridge it may promise
# as much as the second number of a slow climb's windows would gain.
_MAX_EXPECTED_FALL, _MAX_SLOW_WINDOWS = 0.01, 8

_uncentred = running.jit(starts.uncentred, effort=lightly)
_probes = running.jit(Probes.of, effort=lightly)
_examined = running.jit(large_curvature.examine, effort=lightly)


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
        steps = running.finely_rounded(np.asarray(job.length).item())
        panel = running.trimmed(panel, steps, axis=1)
    if (data := prepared(same_gaps, partial_rows, problem, panel)) is None:
        return None

    climb, limit = begun(problem, data), options.max_steps or _MAX_STEPS
    if not is_direct:
        climb = climbed(problem, data, climb, limit, is_patient=True, report=None)
        numbers = _judged(problem, data, climb, limit)
        return _with_derivatives(numbers, climb.best.point, job, options, given[0])
    if data.is_off_centre:
        climb = _begun_without_the_mean(problem, data, panel, limit, report) or climb
    for is_patient in False, True:
        climb = climbed(problem, data, climb, limit, is_patient, report)
        status = (numbers := _judged(problem, data, climb, limit))["status"].name
        if status != "NOT_CONVERGED" or int(climb.steps) >= limit:
            break
    # The general fit says better what is wrong, and copes with outputs that have almost no noise.
    return numbers if status in ("OK", "RIDGE", "NOT_CONVERGED", "CONSTANT", "UNBOUNDED") else None


def _begun_without_the_mean(
    problem: LargeProblem, data: Prepared, panel: Panel, max_steps: int, report: Report
) -> Climb | None:
    """A climb from the maximum for centred inputs, if the model can be moved to that."""
    centred = starts.centred(problem, panel)
    best = climbed(centred, data, begun(centred, data), max_steps, False, report).best
    point = _uncentred(problem, centred.centring, best.point)
    loss = likelihood(problem, data.trials, point, data.signal).loss
    is_as_likely = loss < best.loss + len(point)
    return begun(problem, changed(data, starts=(point, point))) if is_as_likely else None


def _judged(problem: LargeProblem, data: Prepared, climb: Climb, max_steps: int) -> dict[str, Any]:
    """The numbers of a `Fit`."""
    slopes, whitening, suspect = curvature(problem, data, climb.best.point, climb.moments)
    probes = _probes(climb.best.point, whitening, suspect)

    def gradient(point: Array) -> Array:
        return likelihood(problem, data.trials, point, climb.moments.signal).gradient

    if is_traced(probes):
        gradients: Any = jax.lax.map(gradient, probes.points)
    else:
        gradients = np.stack(list(map(gradient, np.asarray(probes.points))))
    examined = _examined(slopes, whitening, probes, gradients)
    return _standard_errors(problem, data, climb, np.int32(max_steps), whitening, examined)


@running.jit(effort=lightly)
def _standard_errors(
    problem: LargeProblem,
    data: Prepared,
    climb: Climb,
    max_steps: Array,
    whitening: Whitening,
    examined: Examined,
) -> dict[str, Any]:
    point, space, trials = climb.best.point, problem.space, data.trials
    z = signs(len(point) + len(examined.is_level)).astype(point.dtype)
    errors, moves = large_curvature.uncertainty(problem.decode, point, whitening, examined, z)
    params, (parts, valid) = problem.decode(point), problem.parts(space.decode(point), trials.steps)
    value, y = -climb.best.loss - problem.prior(point), trials.y

    on_a_ridge = _MAX_SLOW_WINDOWS * SLOW_GAIN * len(point)
    allowed = jnp.where(errors.ridge, on_a_ridge, _MAX_EXPECTED_FALL)
    is_short = ~(examined.expected_fall < allowed) | (climb.steps >= max_steps)
    is_constant = is_rounded = jnp.zeros((), bool)
    if parts.family.is_gaussian:
        is_constant = jnp.any(jnp.nanmax(y, axis=(0, 1, 2)) <= jnp.nanmin(y, axis=(0, 1, 2)))
        panel = y.swapaxes(1, 2).reshape(-1, trials.steps, y.shape[-1])
        is_rounded = jnp.asarray(rounding_share(panel, 0.0) > IMPRECISE_FIT)
    is_precise = engine.is_precise(parts, trials, climb.moments)
    status = first_status(
        (jnp.any(jnp.isinf(y)), Status.INVALID_DATA),
        (jnp.all(jnp.isnan(y)) & ~data.has_silent_output, Status.NO_DATA),
        (~jnp.asarray(valid), Status.INVALID_MODEL),
        (~jnp.isfinite(value), Status.NOT_FINITE),
        (is_constant & (is_short | ~is_precise), Status.CONSTANT),
        (is_rounded | ~is_precise, Status.IMPRECISE),
        (is_short, Status.NOT_CONVERGED),
        (data.has_silent_output, Status.CONSTANT if parts.family.is_gaussian else Status.UNBOUNDED),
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
