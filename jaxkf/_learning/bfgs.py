"""The default optimiser: BFGS at one evaluation a step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float


class BFGSState(NamedTuple):
    """The last point accepted, and what is known of the loss around it."""

    point: Float[Array, " k"]
    loss: Float[Array, ""]
    gradient: Float[Array, " k"]
    inverse_hessian: Float[Array, "k k"]
    radius: Float[Array, ""]
    """The most that any coordinate may move in the next step."""
    fraction: Float[Array, ""]
    """How much of the full quasi-Newton step is being tried."""
    gain: Float[Array, ""]
    """The fall in the loss that the full step promises."""


def rounding(loss: Array) -> Array:
    """The change in a loss that rounding alone could explain."""
    return 8 * jnp.finfo(loss.dtype).eps * (jnp.abs(loss) + 16)


def bfgs() -> optax.GradientTransformationExtraArgs:
    """BFGS on a vector, within a trust radius and with Powell's damping.

    Under `jax.vmap` a line search makes every series wait for the slowest, at every step.
    Here a step that fails is taken back by the next update, so all steps cost the same.
    """

    def init(point: Array) -> BFGSState:
        one = jnp.ones((), point.dtype)
        identity = jnp.eye(point.size, dtype=point.dtype)
        return BFGSState(point, jnp.inf * one, 0 * point, identity, one, one, jnp.inf * one)

    def update(
        gradient: Any, state: Any, params: Any = None, *, value: Any = None, **unused: Any
    ) -> tuple[Array, BFGSState]:
        step = params - state.point
        length, slope = jnp.max(jnp.abs(step)), jnp.sum(step * state.gradient)
        rise = value - state.loss
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        accepted = finite & (rise <= 1e-4 * slope + rounding(value))

        # A failed step teaches curvature too, unless it went far beyond the quadratic region.
        informative = finite & (slope < 0) & (accepted | (rise < -4 * slope))
        learned = _learn(state, step, gradient - state.gradient)
        inverse_hessian = jnp.where(informative, learned, state.inverse_hessian)

        parabola = jnp.where(finite, jnp.clip(slope / (2 * (slope - rise)), 0.1, 0.5), 0.25)
        grown = jnp.where(rise < 0.25 * slope, jnp.maximum(state.radius, 2 * length), state.radius)
        radius = jnp.where(accepted, grown, parabola * length)

        point = jnp.where(accepted, params, state.point)
        loss = jnp.where(accepted, value, state.loss)
        gradient = jnp.where(accepted, gradient, state.gradient)
        direction = -_times(inverse_hessian, gradient)
        reach = jnp.max(jnp.abs(direction))
        fraction = jnp.where(reach > radius, radius / reach, 1)
        gain = -jnp.sum(direction * gradient) / 2
        # Rounding can cost the matrix its definiteness; start it afresh.
        lost = ~(gain >= 0)
        identity = jnp.eye(point.size, dtype=point.dtype)
        state = BFGSState(
            point,
            loss,
            gradient,
            jnp.where(lost, identity, inverse_hessian),
            radius,
            fraction,
            jnp.where(lost, jnp.inf, gain),
        )
        return (point - params) + jnp.where(lost, 0, fraction * direction), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


def _learn(state: BFGSState, step: Array, change: Array) -> Array:
    """The inverse Hessian after a step changed the gradient; it stays positive definite."""
    expected = -state.fraction * state.gradient
    assumed, seen = jnp.sum(step * expected), jnp.sum(step * change)
    weight = jnp.where(seen < 0.2 * assumed, 0.8 * assumed / (assumed - seen), 1)
    change = weight * change + (1 - weight) * expected
    curvature = jnp.sum(step * change)
    image = _times(state.inverse_hessian, change)
    half = ((1 + jnp.sum(change * image) / curvature) / 2 * step - image) / curvature
    return state.inverse_hessian + (jnp.outer(half, step) + jnp.outer(step, half))
