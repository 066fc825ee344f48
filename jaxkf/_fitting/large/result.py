"""Judge the point at which a large fit has ended."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import _running as running
from ..._gaussian import valid_or_nan
from ..._optimiser import large_curvature
from ..._optimiser.large_curvature import Examined, Probes
from ..._optimiser.lbfgs import Whitening
from ..._precision import IMPRECISE_FIT, rounding_share
from ..._pytree import is_traced
from ..._statespace import trials as engine
from ..._statespace.trials import Trials
from ..._status import Status, first_status
from ..alternatives import moved_by, signs, tabulated
from .climb import SLOW_GAIN, Climb
from .objective import Prepared, curvature, lightly, likelihood
from .problem import LargeProblem

# At a maximum a step of Newton's promises less than this, or on a ridge than a few slow windows.
_MAX_EXPECTED_FALL, _MAX_SLOW_WINDOWS = 0.01, 8

_probes = running.jit(Probes.of, effort=lightly)
_examined = running.jit(large_curvature.examine, effort=lightly)


def judged(problem: LargeProblem, data: Prepared, climb: Climb, max_steps: int) -> dict[str, Any]:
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
    return _standard_errors(problem, data.trials, climb, np.int32(max_steps), whitening, examined)


@running.jit(effort=lightly)
def _standard_errors(
    problem: LargeProblem,
    trials: Trials,
    climb: Climb,
    max_steps: Array,
    whitening: Whitening,
    examined: Examined,
) -> dict[str, Any]:
    point, space = climb.best.point, problem.space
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
        (jnp.all(jnp.isnan(y)), Status.NO_DATA),
        (~jnp.asarray(valid), Status.INVALID_MODEL),
        (~jnp.isfinite(value), Status.NOT_FINITE),
        (is_constant & (is_short | ~is_precise), Status.CONSTANT),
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
