"""The optax loop behind every fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from .. import _linalg as la
from .. import _running as running
from .._inputs import as_count
from .._pytree import record
from .._status import Status, first_status
from .bfgs import BFGSState, bfgs, decided, rounding
from .implicit import at_maximum
from .pool import pooled_while
from .taken import Optimizer, Searching, taken_in

# Beyond this many parameters a dense inverse Hessian costs more than it saves.
DENSE_LIMIT = 256


@record
class Optimum:
    """The highest point found, its value, the outcome, and the steps taken from all starts."""

    params: Any
    value: Array
    status: Status
    steps: Array
    curvature: Float[Array, "k k"] | None = None
    """Minus the Hessian in the flattened parameters, if asked for. It has no derivative."""


def maximize(
    objective: Callable[[Any], Array],
    starts: Any,
    *,
    optimizer: optax.GradientTransformation | Optimizer | None = None,
    max_steps: int | None = None,
    skip: ArrayLike = False,
    curvature: bool = False,
) -> Optimum:
    """Climb from each start in turn, and keep the highest maximum.

    The result is differentiable with respect to all that the objective closes over.

    Args:
        objective: A log-density of a pytree of unconstrained parameters. It is best if a change
            of about one in each of them matters.
        starts: That pytree with a leading axis over starts, the most promising first. A start
            at which the objective is not finite costs one step.
        optimizer: Any optax optimiser; by default BFGS at one evaluation a step.
        max_steps: The limit for each start: 500, or 5,000 with an optimiser of the user's.
        skip: Whether the problem is hopeless. No step is then taken: the result is the first
            start, with a value of NaN and the status NOT_FINITE.
        curvature: Whether to measure it too, from one more gradient for each parameter.
    """
    first, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], starts))
    points = jax.lax.stop_gradient(jax.vmap(lambda start: ravel_pytree(start)[0])(starts))
    height = running.hoisted(lambda point: objective(unravel(point)).astype(first.dtype), first)
    stepper = taken_in(optimizer, unravel(first))
    default_steps = 500 if stepper is None else 5000
    found = _search(
        jax.lax.stop_gradient(height),
        points,
        None if stepper is None else _on_vectors(stepper, unravel),
        as_count("max_steps", default_steps if max_steps is None else max_steps, least=1),
        skip,
        first.size if curvature else 0,
    )
    best, finite = found.best, jnp.isfinite(found.best.loss)
    status = first_status((~finite, Status.NOT_FINITE), (~best.converged, Status.NOT_CONVERGED))
    value = la.where(finite, -best.loss, jnp.nan)
    point, value = at_maximum(best.point, value, finite, height)
    information = (found.curvature + found.curvature.T) / 2 if curvature else None
    return Optimum(unravel(point), value, status, found.steps, information)


class _Peak(NamedTuple):
    point: Array
    loss: Array
    gradient: Array
    spread: Array
    """Roughly how far each coordinate can move before the loss rises by a half."""
    converged: Array


class _Climb(NamedTuple):
    point: Array
    state: Any
    steps: Array
    calm: Array
    """How many steps in a row have been lost in rounding."""
    last_loss: Array
    peak: _Peak


class _Search(NamedTuple):
    task: Array
    """The start being climbed or, past the last, the coordinate being probed."""
    steps: Array
    climb: _Climb
    best: _Peak
    curvature: Array


def _search(
    objective: Callable[[Array], Array],
    starts: Float[Array, "starts k"],
    optimizer: optax.GradientTransformationExtraArgs | None,
    limit: int,
    skip: ArrayLike,
    probes: int,
) -> _Search:
    """Climb from every start, then measure the curvature along `probes` coordinates.

    All of it is one loop with one evaluation a step, so the objective is compiled once.
    """
    (count, size), dtype = starts.shape, starts.dtype
    dense = optimizer is None and size <= DENSE_LIMIT
    stepper: Any = bfgs() if dense else optimizer or Searching(optax.lbfgs())
    zero, infinity = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, dtype)

    def loss_of(point: Array) -> Array:
        return -objective(point)

    def begin(point: Array) -> _Climb:
        ones = jnp.ones_like(point)
        peak = _Peak(point, infinity, ones, ones, jnp.zeros((), bool))
        return _Climb(point, stepper.init(point), zero, zero, infinity, peak)

    def nudge(best: _Peak) -> Array:
        room = jnp.minimum(best.spread, 1 + jnp.abs(best.point))
        return (best.point + 4 * jnp.finfo(dtype).eps ** 0.4 * room) - best.point

    def step(search: _Search) -> _Search:
        task, steps, climb, best, curvature = search
        loss, gradient = map(la.stored, jax.value_and_grad(loss_of)(climb.point))
        with jax.numpy_dtype_promotion("standard"):  # which optax's own optimisers need
            updates, state = stepper.update(
                gradient, climb.state, climb.point, value=loss, grad=gradient, value_fn=loss_of
            )
        if dense:
            keep, calm, converged, ended = _judge_bfgs(state, loss, climb, best)
            spread = jnp.sqrt(jnp.sum(state.root**2, axis=1))
        else:
            keep, calm, converged, ended = _judge(loss, gradient, climb)
            spread = climb.peak.spread
        converged = decided(converged, loss)
        peak = _select(keep, _Peak(climb.point, loss, gradient, spread, converged), climb.peak)
        peak = peak._replace(converged=converged)
        climb = _Climb(climb.point + updates, state, climb.steps + 1, calm, loss, peak)

        climbing = task < count
        ended = decided(ended | converged | (climb.steps >= limit) | ~climbing, loss)
        # Between two visits to one maximum, prefer the one that converged.
        margin = 8 * rounding(peak.loss) * (best.converged.astype(dtype) - converged.astype(dtype))
        best = _select(
            decided(climbing & ended & (peak.loss + margin < best.loss), loss), peak, best
        )
        probed = jnp.arange(probes, dtype=jnp.int32) == task - count
        curvature = la.where(probed[:, None], (gradient - best.gradient)[None, :], curvature)

        task = jnp.where(ended, task + 1, task)
        along = jnp.arange(size, dtype=jnp.int32) == task - count
        probe = best.point + la.where(along, nudge(best), 0.0)
        following = la.where(task < count, starts[jnp.minimum(task, count - 1)], probe)
        climb = _select(ended, begin(following), climb)
        return _Search(task, jnp.where(climbing, steps + 1, steps), climb, best, curvature)

    climb, last = begin(starts[0]), count + probes
    first = _Search(
        jnp.where(skip, last, zero), zero, climb, climb.peak, jnp.zeros((probes, size), dtype)
    )
    loop = pooled_while if dense else jax.lax.while_loop
    found = loop(lambda search: search.task < last, step, first)
    return found._replace(curvature=found.curvature / nudge(found.best)[:probes, None])


def _judge_bfgs(
    state: BFGSState, loss: Array, climb: _Climb, best: _Peak
) -> tuple[Array, Array, Array, Array]:
    """Whether to keep the point, the calm steps, and whether the climb converged or must end."""
    tolerance = jnp.finfo(loss.dtype).eps ** 0.75
    noise = rounding(state.loss)
    calm = jnp.where(state.fraction * state.gain < noise, climb.calm + 1, 0)
    stalled = calm >= 8
    converged = (state.gain < tolerance) | (stalled & (state.gain < 1e-4 + 30 * noise))
    outdone = (state.gain < 1e-2) & (state.loss - 10 * state.gain > best.loss)
    outdone = best.converged & (outdone | ((state.gain < 1e-3) & (state.loss > best.loss)))
    finite = jnp.isfinite(state.loss)
    return finite & (state.loss == loss), calm, finite & converged, ~finite | stalled | outdone


def _judge(loss: Array, gradient: Array, climb: _Climb) -> tuple[Array, Array, Array, Array]:
    """The same for an optimiser whose workings are unknown, from the loss and gradient alone."""
    eps, noise = jnp.finfo(loss.dtype).eps, rounding(loss)
    steepness = jnp.max(jnp.abs(gradient))
    finite = jnp.isfinite(loss) & jnp.isfinite(steepness)
    calm = jnp.where(jnp.abs(loss - climb.last_loss) < noise, climb.calm + 1, 0)
    level = (steepness < eps**0.375) | ((calm >= 16) & (steepness**2 < 1e-6 + 30 * noise))
    keep = finite & (loss <= climb.peak.loss + noise)
    return keep, calm, level & keep, ~finite | level


def _select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def _on_vectors(
    optimizer: Optimizer, unravel: Callable[[Array], Any]
) -> optax.GradientTransformationExtraArgs:
    """Let an optimiser see the parameters as a pytree, which masks and partitions need."""

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Array, Any]:
        updates, state = optimizer.update(
            unravel(gradient),
            state,
            unravel(params),
            value=extra["value"],
            value_fn=lambda tree: extra["value_fn"](ravel_pytree(tree)[0]),
        )
        return ravel_pytree(updates)[0], state

    return optax.GradientTransformationExtraArgs(lambda x: optimizer.init(unravel(x)), update)  # type: ignore[arg-type]
