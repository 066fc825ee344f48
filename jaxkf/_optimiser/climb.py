"""One climb to a peak, a step at a time. What is maximised is seen as a loss, which falls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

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
        extra = {"value": loss, "value_fn": self.loss}
        move, state = self.optimizer.update(gradient, climb.optimizer_state, climb.point, **extra)
        if isinstance(state, BFGSState):
            keeps_point, idle_steps, converged, gives_up = _judge_bfgs(state, loss, climb, rival)
            width = jnp.sqrt(jnp.sum(state.root**2, axis=1))
        else:
            keeps_point, idle_steps, converged, gives_up = _judge(loss, gradient, climb)
            width = climb.peak.width
        converged, exhausted = decided(converged, loss), climb.steps + 1 >= self.max_steps
        here = climb.point, loss, gradient, width, aux
        peak = Peak._make([*select(keeps_point, here, climb.peak[:5]), converged, exhausted])
        climb = Climb(climb.point + move, state, climb.steps + 1, idle_steps, loss, peak)
        return climb, gradient, gives_up | converged | exhausted


def _judge_bfgs(state: BFGSState, loss: Array, climb: Climb, rival: Peak) -> tuple[Array, ...]:
    """BFGS has converged once the fall that it expects is too small to matter."""
    fall, noise = state.expected_fall, rounding(state.loss)
    idle_steps = jnp.where(state.fraction * fall < noise, climb.idle_steps + 1, 0)
    stalled, finite = idle_steps >= 8, jnp.isfinite(state.loss)
    converged = (fall < jnp.finfo(loss.dtype).eps ** 0.75) | (stalled & (fall < 1e-4 + 30 * noise))
    outdone = (fall < 1e-2) & (state.loss - 10 * fall > rival.loss)
    outdone = rival.converged & (outdone | ((fall < 1e-3) & (state.loss > rival.loss)))
    keeps_point, gives_up = finite & (state.loss == loss), ~finite | stalled | outdone
    return keeps_point, idle_steps, finite & converged, gives_up


def _judge(loss: Array, gradient: Array, climb: Climb) -> tuple[Array, ...]:
    """An optimiser whose workings are unknown is judged by the loss and the gradient alone."""
    eps, noise = jnp.finfo(loss.dtype).eps, rounding(loss)
    steepness = jnp.max(jnp.abs(gradient))
    finite = jnp.isfinite(loss) & jnp.isfinite(steepness)
    idle_steps = jnp.where(jnp.abs(loss - climb.last_loss) < noise, climb.idle_steps + 1, 0)
    level = (steepness < eps**0.375) | ((idle_steps >= 16) & (steepness**2 < 1e-6 + 30 * noise))
    keeps_point, gives_up = finite & (loss <= climb.peak.loss + noise), ~finite | level
    return keeps_point, idle_steps, level & keeps_point, gives_up


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` for pytrees. Behind the barrier, all leaves of one shape share a kernel."""
    condition, chosen, otherwise = jax.lax.optimization_barrier((condition, chosen, otherwise))
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def ascend(
    objective: Callable[[Array, PRNGKeyArray], Array],
    start: Float[Array, " k"],
    key: PRNGKeyArray,
    steps: int,
    optimizer: Any,
) -> Float[Array, " k"]:
    """Climb ``objective(point, key)`` with a new key at each step; by default with Adam.

    A step whose gradient is not finite is left out.
    """
    number = start.dtype.type  # With Python's numbers, optax would compute in float64.
    adam = optax.adam(
        lambda step: 0.2 * (1 - step.astype(number) / steps) ** 2, b1=number(0.8), b2=number(0.95)
    )
    optimizer = optimizer or optax.with_extra_args_support(adam)

    @jax.numpy_dtype_promotion("standard")  # The optimisers of optax need this.
    def step(before: Any, key: PRNGKeyArray) -> tuple[Any, None]:
        (point, state), loss_of = before, lambda point: -objective(point, key)
        loss, gradient = jax.value_and_grad(loss_of)(point)
        move, state = optimizer.update(gradient, state, point, value=loss, value_fn=loss_of)
        point = optax.apply_updates(point, move)
        finite = jnp.isfinite(loss) & jnp.all(jnp.isfinite(point))
        return jax.tree.map(lambda a, b: jnp.where(finite, a, b), (point, state), before), None

    return jax.lax.scan(step, (start, optimizer.init(start)), jax.random.split(key, steps))[0][0]
