"""Climb from some starts in turn, and measure the curvature at the highest peak."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float

from .. import _linalg as la
from .. import _running as running
from .bfgs import BFGSState, bfgs, decided, rounding
from .user_optimizer import Searching

# Beyond this many parameters a dense inverse Hessian costs more than it saves.
_DENSE_LIMIT = 1024

# With more parameters than these, the curvature's gradients are taken so many at a time after the
# climbs, and on one side only. That compiles the objective again, but spares each of them a step of
# BFGS. A fit of so many has many observations, so its steps are short enough for one side.
_MOST_PROBED_IN_TURN, _PROBES_AT_ONCE = 64, 16


class Peak(NamedTuple):
    """Where a climb ended."""

    point: Array
    loss: Array
    gradient: Array
    width: Array  # Roughly how far each coordinate can move before the loss rises by a half.
    aux: Any  # Whatever else the objective returned.
    converged: Array
    exhausted: Array  # Whether it ran out of steps.


class Found(NamedTuple):
    """The highest peak so far, the Hessian of the loss there, and the steps of all the climbs."""

    best: Peak
    curvature: Float[Array, "probes k"]
    steps: Array


class _Climb(NamedTuple):
    point: Array
    state: Any
    steps: Array
    idle_steps: Array  # How many steps in a row have changed the loss by no more than rounding.
    last_loss: Array
    peak: Peak


class _Search(NamedTuple):
    task: Array  # The start that is being climbed or, past the last, the probe that is being made.
    climb: _Climb
    found: Found
    moved: Array  # Whether the best peak is a new one.


def _unvisited(point: Array, aux: Any) -> Peak:
    ones, no = jnp.ones_like(point), jnp.zeros((), bool)
    aux = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), aux)
    return Peak(point, jnp.full((), jnp.inf, point.dtype), ones, ones, aux, no, no)


def nothing_yet(point: Float[Array, " k"], aux: Any, curvature: bool) -> Found:
    """What is known before the first climb, with room for the `curvature` if that is wanted."""
    room = jnp.zeros((len(point) * curvature, len(point)), point.dtype)
    return Found(_unvisited(point, aux), room, jnp.zeros((), jnp.int32))


def climbed(
    objective: Callable[[Array], tuple[Array, Any]],
    starts: Float[Array, "starts k"],
    before: Found,
    optimizer: optax.GradientTransformationExtraArgs | None,
    limit: int,
    skip: ArrayLike,
    scale: Any = 0.0,
    zoom: Array | None = None,
) -> Found:
    """Climb from every start; or, if a peak was found `before`, from the first that is above it.

    BFGS begins by assuming that each coordinate has this `scale`, unless it is zero. All of it is
    one loop with one evaluation a step, so that the objective is compiled once.
    """
    size, dtype = starts.shape[1], starts.dtype
    dense = optimizer is None and size <= _DENSE_LIMIT
    stepper: Any = bfgs(scale) if dense else optimizer or Searching(optax.lbfgs())
    zero, wanted = jnp.zeros((), jnp.int32), len(before.curvature)
    probes = wanted if wanted <= _MOST_PROBED_IN_TURN else 0
    count, rows = len(starts), jnp.arange(len(starts), dtype=jnp.int32)
    # A start must be below this loss to be climbed from. It is NaN if no peak was found before.
    bar = before.best.loss - 1e-6 - 8 * rounding(before.best.loss)

    def loss_of(point: Array) -> Array:
        return -objective(point)[0]

    def begin(point: Array) -> _Climb:
        peak = _unvisited(point, before.best.aux)
        return _Climb(point, stepper.init(point), zero, zero, peak.loss, peak)

    def difference_step(best: Peak, probe: Array) -> tuple[Array, Array]:
        """The step of a central difference in each coordinate, and the way that this probe goes."""
        room = jnp.minimum(best.width, 1 + jnp.abs(best.point))
        step = 6 * jnp.finfo(dtype).eps ** (1 / 3) * room
        if zoom is not None:  # The parameter itself must change by many times its rounding.
            step = jnp.maximum(step, 4 * la.rounding(dtype) * zoom)
        step = (best.point + step) - best.point
        index = jnp.arange(size, dtype=jnp.int32)
        return step, (index == probe).astype(dtype) - (index + size == probe).astype(dtype)

    def step(search: _Search) -> _Search:
        task, climb, (best, curvature, steps), moved = search
        (height, aux), slope = jax.value_and_grad(objective, has_aux=True)(climb.point)
        loss, gradient = la.computed_once(-height), la.computed_once(-slope)
        with jax.numpy_dtype_promotion("standard"):  # The optimisers of optax need this.
            updates, state = stepper.update(
                gradient, climb.state, climb.point, value=loss, grad=gradient, value_fn=loss_of
            )
        if dense:
            keep, idle_steps, converged, ended = _judge_bfgs(state, loss, climb, best)
            width = jnp.sqrt(jnp.sum(state.root**2, axis=1))
        else:
            keep, idle_steps, converged, ended = _judge(loss, gradient, climb)
            width = climb.peak.width
        converged, exhausted = decided(converged, loss), climb.steps + 1 >= limit
        here = climb.point, loss, gradient, width, aux
        peak = Peak._make([*select(keep, here, climb.peak[:5]), converged, exhausted])
        climb = _Climb(climb.point + updates, state, climb.steps + 1, idle_steps, loss, peak)

        climbing = (task < count) & ~(peak.loss >= bar)
        ended = decided(ended | converged | exhausted | ~climbing, loss)
        # Between two visits to one maximum, prefer the one that converged.
        margin = 8 * rounding(peak.loss) * (best.converged.astype(dtype) - converged.astype(dtype))
        higher = decided(climbing & ended & (peak.loss + margin < best.loss), loss)
        best = select(higher, peak, best)
        if probes:
            delta, way = difference_step(best, task - count)
            change = la.outer(way / (2 * delta), gradient)
            curvature = la.where(higher, 0.0, curvature + la.where(way[:, None] != 0, change, 0.0))

        # Starts of NaN are passed over, and after the last start come the probes.
        later = jnp.min(jnp.where((rows > task) & ~jnp.isnan(starts[:, 0]), rows, count))
        task = jnp.where(ended, jnp.maximum(later, task + 1), task)
        task = jnp.where(higher & ~jnp.isnan(bar), count, task)
        following = jax.lax.dynamic_index_in_dim(
            starts, task, keepdims=False, allow_negative_indices=False
        )
        if probes:
            following = la.where(
                task < count, following, best.point + delta * difference_step(best, task - count)[1]
            )
        found = Found(best, curvature, jnp.where(climbing, steps + 1, steps))
        task = jnp.where(task < count + jnp.where(moved | higher, 2 * probes, zero), task, -1)
        return _Search(task, select(ended, begin(following), climb), found, moved | higher)

    first = _Search(jnp.where(skip, -1, zero), begin(starts[0]), before, jnp.zeros((), bool))
    # The state of a user's optimiser may hold anything, which a pool's table cannot.
    loop = running.pooled_while if dense else jax.lax.while_loop
    last = loop(lambda search: search.task >= 0, step, first)
    if probes == wanted:
        return last.found

    def measured() -> Array:
        best = last.found.best
        delta, _ = difference_step(best, zero)
        points = best.point[None] + jnp.diag(delta)
        gradients = running.in_chunks(jax.vmap(jax.grad(loss_of)), points, _PROBES_AT_ONCE)
        return (gradients - best.gradient[None]) / delta[:, None]

    curvature = jax.lax.cond(running.any_series(last.moved), measured, lambda: before.curvature)
    return last.found._replace(curvature=curvature)


def _judge_bfgs(
    state: BFGSState, loss: Array, climb: _Climb, best: Peak
) -> tuple[Array, Array, Array, Array]:
    """Whether to keep the point, the idle steps, and whether the climb converged or must end."""
    tolerance = jnp.finfo(loss.dtype).eps ** 0.75
    noise = rounding(state.loss)
    idle_steps = jnp.where(state.fraction * state.expected_fall < noise, climb.idle_steps + 1, 0)
    stalled = idle_steps >= 8
    converged = (state.expected_fall < tolerance) | (
        stalled & (state.expected_fall < 1e-4 + 30 * noise)
    )
    outdone = (state.expected_fall < 1e-2) & (state.loss - 10 * state.expected_fall > best.loss)
    outdone = best.converged & (outdone | ((state.expected_fall < 1e-3) & (state.loss > best.loss)))
    finite = jnp.isfinite(state.loss)
    return (
        finite & (state.loss == loss),
        idle_steps,
        finite & converged,
        ~finite | stalled | outdone,
    )


def _judge(loss: Array, gradient: Array, climb: _Climb) -> tuple[Array, Array, Array, Array]:
    """The same for an optimiser whose workings are unknown, from the loss and gradient alone."""
    eps, noise = jnp.finfo(loss.dtype).eps, rounding(loss)
    steepness = jnp.max(jnp.abs(gradient))
    finite = jnp.isfinite(loss) & jnp.isfinite(steepness)
    idle_steps = jnp.where(jnp.abs(loss - climb.last_loss) < noise, climb.idle_steps + 1, 0)
    level = (steepness < eps**0.375) | ((idle_steps >= 16) & (steepness**2 < 1e-6 + 30 * noise))
    keep = finite & (loss <= climb.peak.loss + noise)
    return keep, idle_steps, level & keep, ~finite | level


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """One of two pytrees."""
    # With nothing fused into them, the choices for all leaves of one shape share a kernel.
    condition, chosen, otherwise = jax.lax.optimization_barrier((condition, chosen, otherwise))
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
