"""Decide whether a job is a large fit, and take it through the stages."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import _running as running
from ..._optimiser.implicit import at_maximum
from ..._pytree import changed, is_traced
from ..._statespace.trials import Trials
from ..._switches import choice
from ..estimate import Options
from ..problem import Job
from ..progress import Report
from .climb import begun, climbed
from .objective import prepared
from .problem import LargeProblem
from .result import judged

# Below these sizes the general fit does as well. Only a direct call can go back to that one.
_MIN_SIZE_DIRECT, _MIN_SIZE_TRACED = 100, 400
_MAX_STEPS = 3000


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
        panel = running.trimmed(
            panel, running.finely_rounded(np.asarray(job.length).item()), axis=1
        )
    if (data := prepared(same_gaps, partial_rows, problem, panel)) is None:
        return None

    climb, limit = begun(problem, data), options.max_steps or _MAX_STEPS
    if not is_direct:
        climb = climbed(problem, data, climb, limit, is_patient=True, report=None)
        numbers = judged(problem, data, climb, limit)
        return _with_derivatives(numbers, climb.best.point, job, options, given[0])
    for is_patient in False, True:
        climb = climbed(problem, data, climb, limit, is_patient, report)
        status = (numbers := judged(problem, data, climb, limit))["status"].name
        if status != "NOT_CONVERGED" or int(climb.steps) >= limit:
            break
    # The general fit says better what is wrong, and copes with outputs that have almost no noise.
    return numbers if status in ("OK", "RIDGE", "NOT_CONVERGED", "CONSTANT") else None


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
