"""The optax loop behind every fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from .._inputs import as_count
from .._pytree import record
from .._status import Status, first_status
from .bfgs import BFGSState, bfgs, rounding
from .implicit import at_maximum, hoist

# Beyond this many parameters a dense inverse Hessian costs more than it saves.
_DENSE_LIMIT = 256


@record
class Optimum:
    """The highest point found, its value, the outcome, and the steps taken from all starts."""

    params: Any
    value: Array
    status: Status
    steps: Array


def maximize(
    objective: Callable[[Any], Array],
    starts: Any,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    skip: ArrayLike = False,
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
    """
    first, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], starts))
    points = jax.vmap(lambda start: ravel_pytree(start)[0])(starts)
    explicit, data = hoist(lambda point: objective(unravel(point)).astype(first.dtype), first)
    fixed = jax.lax.stop_gradient(data)
    found = search(
        lambda point: (explicit(point, fixed), ()),
        jax.lax.stop_gradient(points),
        optimizer=optimizer if optimizer is None else _on_vectors(optimizer, unravel),
        max_steps=max_steps,
        skip=skip,
    )[0]
    point, value = at_maximum(explicit, found.params, found.value, jnp.isfinite(found.value), data)
    return Optimum(unravel(point), value, found.status, found.steps)


class _Peak(NamedTuple):
    point: Array
    loss: Array
    converged: Array
    notes: Any


class _Climb(NamedTuple):
    point: Array
    state: Any
    steps: Array
    calm: Array
    """How many steps in a row have been lost in rounding."""
    last_loss: Array
    peak: _Peak


def search(
    objective: Callable[[Array], tuple[Array, Any]],
    starts: Float[Array, "starts k"],
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    skip: ArrayLike = False,
) -> tuple[Optimum, Any]:
    """`maximize` on vectors and without derivatives, for an objective that also returns notes.

    One loop serves all starts, so under `jax.vmap` a series that is done with one start goes
    on to its next without waiting for the others.
    """
    default_steps = 500 if optimizer is None else 5000
    limit = as_count("max_steps", default_steps if max_steps is None else max_steps, least=1)
    if optimizer is None:
        optimizer = bfgs() if starts.shape[1] <= _DENSE_LIMIT else optax.lbfgs()
    stepper = optax.with_extra_args_support(_checked(optimizer))

    def loss_of(point: Array) -> tuple[Array, Any]:
        value, notes = objective(point)
        return -value, notes

    zero, infinity = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, starts.dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(objective, starts[0])[1])

    def begin(point: Array) -> _Climb:
        peak = _Peak(point, infinity, jnp.zeros((), bool), blank)
        return _Climb(point, stepper.init(point), zero, zero, infinity, peak)

    def step(carry: tuple[Array, Array, _Climb, _Peak]) -> tuple[Array, Array, _Climb, _Peak]:
        index, total, climb, best = carry
        (loss, notes), gradient = jax.value_and_grad(loss_of, has_aux=True)(climb.point)
        with jax.numpy_dtype_promotion("standard"):  # which optax's own optimisers need
            updates, state = stepper.update(
                gradient,
                climb.state,
                climb.point,
                value=loss,
                grad=gradient,
                value_fn=lambda point: loss_of(point)[0],
            )
        if isinstance(state, BFGSState):
            keep, calm, converged, ended = _judge_bfgs(state, loss, climb, best)
        else:
            keep, calm, converged, ended = _judge(loss, gradient, climb)
        peak = _select(keep, _Peak(climb.point, loss, converged, notes), climb.peak)
        peak = peak._replace(converged=converged)
        climb = _Climb(climb.point + updates, state, climb.steps + 1, calm, loss, peak)

        ended |= converged | (climb.steps >= limit)
        # Between two visits to one maximum, prefer the one that converged.
        margin = jnp.where(best.converged & ~converged, 8, 0).astype(loss.dtype)
        margin = jnp.where(converged & ~best.converged, -8, margin) * rounding(peak.loss)
        best = _select(ended & (peak.loss + margin < best.loss), peak, best)
        following = starts[jnp.minimum(index + 1, len(starts) - 1)]
        climb = _select(ended, begin(following), climb)
        return jnp.where(ended, index + 1, index), total + 1, climb, best

    climb = begin(starts[0])
    index = jnp.where(skip, len(starts), zero)
    _, total, _, best = jax.lax.while_loop(
        lambda carry: carry[0] < len(starts), step, (index, zero, climb, climb.peak)
    )
    finite = jnp.isfinite(best.loss)
    status = first_status((~finite, Status.NOT_FINITE), (~best.converged, Status.NOT_CONVERGED))
    return Optimum(best.point, jnp.where(finite, -best.loss, jnp.nan), status, total), best.notes


def _judge_bfgs(
    state: BFGSState, loss: Array, climb: _Climb, best: _Peak
) -> tuple[Array, Array, Array, Array]:
    """Whether to keep the point, the calm steps, and whether the climb converged or must end."""
    tolerance = jnp.finfo(loss.dtype).eps ** 0.75
    noise = rounding(state.loss)
    calm = jnp.where(state.fraction * state.gain < noise, climb.calm + 1, 0)
    stalled = calm >= 8
    converged = (state.gain < tolerance) | (stalled & (state.gain < 1e-4 + 30 * noise))
    outdone = best.converged & (state.gain < 1e-4) & (state.loss > best.loss)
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


def _checked(optimizer: Any) -> optax.GradientTransformation:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {optimizer!r}"
        )
    return optimizer


def _on_vectors(
    optimizer: optax.GradientTransformation, unravel: Callable[[Array], Any]
) -> optax.GradientTransformationExtraArgs:
    """Let an optimiser see the parameters as a pytree, which masks and partitions need."""
    inner = optax.with_extra_args_support(_checked(optimizer))

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Array, Any]:
        updates, state = inner.update(
            unravel(gradient),
            state,
            unravel(params),
            value=extra["value"],
            grad=unravel(gradient),
            value_fn=lambda tree: extra["value_fn"](ravel_pytree(tree)[0]),
        )
        return ravel_pytree(updates)[0], state

    return optax.GradientTransformationExtraArgs(lambda params: inner.init(unravel(params)), update)  # type: ignore[arg-type]
