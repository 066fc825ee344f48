"""The climb of a large fit."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _running as running
from ..._optimiser.lbfgs import LBFGSState, Whitening, lbfgs_init, lbfgs_step
from ..._statespace.trials import Moments
from ..progress import Report
from .objective import Evaluation, Prepared, curvature, lightly, likelihood
from .problem import LargeProblem

# A climb has converged once a few steps in a row each promise less than this.
_NEGLIGIBLE_FALL = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-9}
# Real data often have their maximum at the end of a long and nearly level ridge. A climb that has
# become slow may end once a window of steps gains less than this for each parameter. Fitting
# the noise alone gains five hundred times as much.
_WINDOW_STEPS, SLOW_GAIN = 32, 1e-3


class Climb(NamedTuple):
    point: Float[Array, " k"]  # Where the loss is to be evaluated next.
    best: LBFGSState
    moments: Moments  # Those at the best point.
    losses: Any  # The best after each of the latest steps.
    steps: Any
    calm_steps: Any
    is_over: Any


def begun(problem: LargeProblem, data: Prepared) -> Climb:
    """A climb from the likelier of the two starts."""
    both = ((x, likelihood(problem, data.trials, x, data.signal)) for x in data.starts)
    (start, found), zero = _likelier(*both), np.int32(0)
    losses = np.full(2 * _WINDOW_STEPS + 1, np.inf, start.dtype)
    return Climb(start, lbfgs_init(start), found.moments, losses, zero, zero, np.False_)


def climbed(
    problem: LargeProblem,
    data: Prepared,
    climb: Climb,
    max_steps: int,
    is_patient: bool,
    report: Report | None,
) -> Climb:
    """Go on to the end. Without a `report` the loops are JAX's, and so can be traced."""
    settings = problem.is_bent, np.int32(max_steps), np.bool_(is_patient)

    def repeat(body: Callable[[Climb], Climb], climb: Climb, end: Any) -> Climb:
        if report is None:
            return jax.lax.while_loop(lambda x: ~x.is_over & (x.steps < end), body, climb)
        while not climb.is_over and int(climb.steps) < end:
            climb = body(climb)
        return climb

    def under_one_curvature(climb: Climb) -> Climb:
        """The curvature changes most in the first steps, and is found anew less and less often."""
        whitening = curvature(problem, data, climb.best.point, climb.moments).whitening

        def step(climb: Climb) -> Climb:
            found = likelihood(problem, data.trials, climb.point, climb.moments.signal)
            climb = _step(climb, found, whitening, *settings)
            if report is not None:
                report(int(climb.steps), -float(climb.best.loss))
            return climb

        return repeat(step, climb, end=4 + (int(climb.steps) if report else climb.steps) * 5 // 4)

    return repeat(under_one_curvature, climb._replace(is_over=np.False_), max_steps)


@running.jit(effort=lightly)
def _step(
    climb: Climb,
    found: Evaluation,
    whitening: Whitening,
    is_bent: Array,
    max_steps: Array,
    is_patient: Array,
) -> Climb:
    move, best = lbfgs_step(climb.best, climb.point, found.loss, found.gradient, whitening, is_bent)
    is_kept = jnp.all(best.point == climb.point)
    moments = jax.tree.map(functools.partial(jnp.where, is_kept), found.moments, climb.moments)
    losses, steps = jnp.append(climb.losses[1:], best.loss), climb.steps + 1

    is_calm = best.fraction * best.expected_fall < _NEGLIGIBLE_FALL[move.dtype]
    calm_steps = jnp.where(is_calm, climb.calm_steps + 1, 0)
    earlier, latest = -jnp.diff(losses[::_WINDOW_STEPS])
    is_slow = (latest < SLOW_GAIN * len(move)) & (latest > earlier / 4) & ~is_patient
    is_over = (calm_steps >= 4) | is_slow | (steps >= max_steps) | ~jnp.isfinite(best.loss)
    return Climb(climb.point + move, best, moments, losses, steps, calm_steps, is_over)


@running.jit(effort=lightly)
def _likelier(given: tuple[Array, Evaluation], other: tuple[Array, Evaluation]) -> Any:
    is_better = jnp.isfinite(other[1].loss) & ~(given[1].loss <= other[1].loss)
    return jax.tree.map(functools.partial(jnp.where, is_better), other, given)
