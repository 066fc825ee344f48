"""One climb to a peak, a step at a time. What is maximised is seen as a loss, which falls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _linalg as la
from .bfgs import BFGSState, decided, rounding


class Peak(NamedTuple):
    """Where a climb ended."""

    point: Array
    loss: Array
    gradient: Array
    width: Array  # Roughly how far each coordinate can move before the loss rises by a half.
    aux: Any  # Whatever else the objective returned.
    converged: Array
    exhausted: Array  # Whether it ran out of steps.


class Climb(NamedTuple):
    """A climb that is under way. `peak` is the highest point that it has kept."""

    point: Array  # Where the objective is to be evaluated next.
    optimizer_state: Any
    steps: Array
    idle_steps: Array  # How many steps in a row have changed the loss by no more than rounding.
    last_loss: Array
    peak: Peak


class _Verdict(NamedTuple):
    keeps_point: Array
    idle_steps: Array
    converged: Array
    gives_up: Array


def unvisited(point: Array, aux: Any) -> Peak:
    """A peak that any other is above."""
    ones, no = jnp.ones_like(point), jnp.zeros((), bool)
    aux = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), aux)
    return Peak(point, jnp.full((), jnp.inf, point.dtype), ones, ones, aux, no, no)


class Climber(NamedTuple):
    """An optax `optimizer` at work on an `objective`, which gives a height and anything else."""

    objective: Callable[[Array], tuple[Array, Any]]
    optimizer: Any
    max_steps: int

    def loss(self, point: Array) -> Array:
        return -self.objective(point)[0]

    def begin(self, point: Array, aux: Any) -> Climb:
        peak, zero = unvisited(point, aux), jnp.zeros((), jnp.int32)
        return Climb(point, self.optimizer.init(point), zero, zero, peak.loss, peak)

    def step(self, climb: Climb, rival: Peak) -> tuple[Climb, Array, Array]:
        """Evaluate once and move on. Also gives the gradient, and whether the climb has ended.

        It ends early if it is clearly heading for a lower peak than the `rival`.
        """
        (height, aux), slope = jax.value_and_grad(self.objective, has_aux=True)(climb.point)
        loss, gradient = la.computed_once(-height), la.computed_once(-slope)
        extra = {"value": loss, "grad": gradient, "value_fn": self.loss}
        with jax.numpy_dtype_promotion("standard"):  # The optimisers of optax need this.
            move, state = self.optimizer.update(
                gradient, climb.optimizer_state, climb.point, **extra
            )
        if isinstance(state, BFGSState):
            verdict = _judge_bfgs(state, loss, climb, rival)
            width = jnp.sqrt(jnp.sum(state.root**2, axis=1))
        else:
            verdict, width = _judge(loss, gradient, climb), climb.peak.width
        converged, exhausted = decided(verdict.converged, loss), climb.steps + 1 >= self.max_steps
        here = climb.point, loss, gradient, width, aux
        peak = Peak._make(
            [*select(verdict.keeps_point, here, climb.peak[:5]), converged, exhausted]
        )
        climb = Climb(climb.point + move, state, climb.steps + 1, verdict.idle_steps, loss, peak)
        return climb, gradient, verdict.gives_up | converged | exhausted


def _judge_bfgs(state: BFGSState, loss: Array, climb: Climb, rival: Peak) -> _Verdict:
    """BFGS has converged once the fall that it expects is too small to matter."""
    fall, noise = state.expected_fall, rounding(state.loss)
    idle_steps = jnp.where(state.fraction * fall < noise, climb.idle_steps + 1, 0)
    stalled, finite = idle_steps >= 8, jnp.isfinite(state.loss)
    converged = (fall < jnp.finfo(loss.dtype).eps ** 0.75) | (stalled & (fall < 1e-4 + 30 * noise))
    outdone = (fall < 1e-2) & (state.loss - 10 * fall > rival.loss)
    outdone = rival.converged & (outdone | ((fall < 1e-3) & (state.loss > rival.loss)))
    accepted = finite & (state.loss == loss)
    return _Verdict(accepted, idle_steps, finite & converged, ~finite | stalled | outdone)


def _judge(loss: Array, gradient: Array, climb: Climb) -> _Verdict:
    """An optimiser whose workings are unknown is judged by the loss and the gradient alone."""
    eps, noise = jnp.finfo(loss.dtype).eps, rounding(loss)
    steepness = jnp.max(jnp.abs(gradient))
    finite = jnp.isfinite(loss) & jnp.isfinite(steepness)
    idle_steps = jnp.where(jnp.abs(loss - climb.last_loss) < noise, climb.idle_steps + 1, 0)
    level = (steepness < eps**0.375) | ((idle_steps >= 16) & (steepness**2 < 1e-6 + 30 * noise))
    keep = finite & (loss <= climb.peak.loss + noise)
    return _Verdict(keep, idle_steps, level & keep, ~finite | level)


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """One of two pytrees."""
    # With nothing fused into them, the choices for all leaves of one shape share a kernel.
    condition, chosen, otherwise = jax.lax.optimization_barrier((condition, chosen, otherwise))
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
