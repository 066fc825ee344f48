"""The default optimiser: BFGS at one evaluation a step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from .. import _linalg as la


class BFGSState(NamedTuple):
    """The last point accepted, and what is known of the loss around it."""

    point: Float[Array, " k"]
    loss: Float[Array, ""]
    gradient: Float[Array, " k"]
    root: Float[Array, "k k"]  # A root of the inverse Hessian, lest rounding make it indefinite.
    radius: Float[Array, ""]  # The most that any coordinate may move in the next step.
    fraction: Float[Array, ""]  # How much of the full quasi-Newton step is being tried.
    expected_fall: Float[Array, ""]  # The fall in the loss that the full step promises.


def rounding(loss: Array) -> Array:
    """The change in a loss that rounding alone could explain."""
    return 8 * jnp.finfo(loss.dtype).eps * (jnp.abs(loss) + 16)


def decided(flag: Array, like: Array) -> Array:
    """A flag that XLA works out once, and does not compile again for each of its readers."""
    return la.computed_once(flag.astype(like.dtype)) != 0


def clipped(x: Array, low: float, high: Any) -> Array:
    """`jnp.clip`, with bounds in the precision of x."""
    return jnp.clip(x, x.dtype.type(low), x.dtype.type(high))


def bfgs(scale: Any) -> optax.GradientTransformationExtraArgs:
    """BFGS on a vector, within a trust radius and with Powell's damping.

    Under `jax.vmap` a line search makes every series wait for the slowest, at every step.
    Here a step that fails is taken back by the next update, so all steps cost the same.

    The first step takes each coordinate to have this `scale`, or guesses one where it is zero.
    """

    def init(point: Array) -> BFGSState:
        one, zeros = jnp.ones((), point.dtype), jnp.zeros_like(point)
        return BFGSState(point, jnp.inf * one, zeros, jnp.diag(zeros), one, one, jnp.inf * one)

    def update(gradient: Array, state: BFGSState, params: Array, value: Array, **_: Any) -> Any:
        step = params - state.point
        length, slope = jnp.max(jnp.abs(step)), jnp.sum(step * state.gradient)
        rise = value - state.loss
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        accepted = decided(finite & (rise <= 1e-4 * slope + rounding(value)), value)

        # A failed step teaches curvature too, unless it went far beyond the quadratic region.
        informative = finite & (slope < 0) & (accepted | (rise < -4 * slope))
        root = jnp.where(informative, _learn(state, step, gradient - state.gradient), state.root)
        root = jnp.where(jnp.isinf(state.loss), _first_guess(gradient, scale), root)

        parabola = jnp.where(finite, clipped(slope / (2 * (slope - rise)), 0.1, 0.5), 0.25)
        grown = jnp.where(rise < 0.25 * slope, jnp.maximum(state.radius, 2 * length), state.radius)
        radius = la.computed_once(jnp.where(accepted, grown, parabola * length))

        point = jnp.where(accepted, params, state.point)
        loss = jnp.where(accepted, value, state.loss)
        gradient = jnp.where(accepted, gradient, state.gradient)
        whitened = _times(root.T, gradient)
        direction = -_times(root, whitened)
        full_length = jnp.max(jnp.abs(direction))
        fraction = radius / jnp.maximum(full_length, radius)
        state = BFGSState(point, loss, gradient, root, radius, fraction, jnp.sum(whitened**2) / 2)
        return (point - params) + fraction * direction, state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


def _first_guess(gradient: Array, scale: Any) -> Array:
    """Unit curvature, but less where the slope is very small, lest a plateau pass for a maximum."""
    root = clipped(0.01 / jnp.abs(gradient), 1, jnp.finfo(gradient.dtype).eps ** -0.5)
    return jnp.diag(jnp.where(scale > 0, scale, jnp.where(gradient == 0, 1.0, root)))


def _learn(state: BFGSState, step: Array, change: Array) -> Array:
    """The root after a step changed the gradient: the BFGS update in product form."""
    expected = -state.fraction * state.gradient
    assumed, seen = jnp.sum(step * expected), jnp.sum(step * change)
    weight = jnp.where(seen < 0.2 * assumed, 0.8 * assumed / (assumed - seen), 1.0)
    change = weight * change + (1 - weight) * expected
    curvature = jnp.sum(step * change)
    pull = expected / jnp.sqrt(assumed / curvature) - change
    return state.root + jnp.outer(step / curvature, _times(state.root.T, pull))
