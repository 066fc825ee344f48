"""The optax loop behind every fit."""

import functools
from collections.abc import Callable
from typing import Any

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
from .climb import climbed, nothing_yet
from .escape import to_a_maximum
from .implicit import at_maximum
from .user_optimizer import Optimizer, traced_optimizer


@record
class Optimum:
    """The highest point found, its value, the outcome, and the steps taken from all starts."""

    params: Any
    value: Array
    status: Status
    steps: Array
    slope: Float[Array, " k"]
    """Minus the gradient in the flattened parameters. It and what follows have no derivative."""
    curvature: Float[Array, "k k"]
    """Minus the Hessian, a row at a time as it was measured; no rows unless it was asked for."""
    aux: Any


def maximize(
    objective: Callable[[Any], Any],
    starts: Any,
    *,
    optimizer: optax.GradientTransformation | Optimizer | None = None,
    max_steps: int | None = None,
    skip: ArrayLike = False,
    curvature: bool = False,
    held: ArrayLike = False,
    width: ArrayLike = 0.0,
    zoom: Array | None = None,
    has_aux: bool = False,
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
        curvature: Whether to measure it too, from two more gradients for each parameter, and
            to go on from any point that it shows to be no maximum.
        held: The flattened parameters that are known to make no difference.
        width: About the standard error of every parameter, if that is known and the curvature is
            wanted. BFGS would otherwise take a step to learn that of each.
        zoom: For each flattened parameter, the size in its own units of what it is added to.
        has_aux: Whether the objective returns a pair, whose second part is wanted at the maximum.
    """
    first, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], starts))
    points = jax.lax.stop_gradient(jax.vmap(lambda start: ravel_pytree(start)[0])(starts))

    def with_aux(point: Array) -> tuple[Array, Any]:
        value, aux = objective(unravel(point)) if has_aux else (objective(unravel(point)), None)
        return value.astype(first.dtype), aux

    height = running.hoisted(with_aux, first)
    aux = height.program.results[1]
    stepper = traced_optimizer(optimizer, unravel(first))
    default_steps = 500 if stepper is None else 5000
    climb = functools.partial(
        climbed,
        jax.lax.stop_gradient(height),
        optimizer=None if stepper is None else _on_vectors(stepper, unravel),
        limit=as_count("max_steps", default_steps if max_steps is None else max_steps, least=1),
        zoom=zoom,
    )
    nothing = nothing_yet(points[0], aux, curvature)
    if curvature:
        found = to_a_maximum(climb, points, nothing, jnp.asarray(skip), held, width)
    else:
        found = climb(points, nothing, skip=skip)
    best, finite = found.best, jnp.isfinite(found.best.loss)
    status = first_status((~finite, Status.NOT_FINITE), (~best.converged, Status.NOT_CONVERGED))
    value = la.where(finite, -best.loss, jnp.nan)
    point, value = at_maximum(best.point, value, finite, jax.tree_util.Partial(_value, height))
    return Optimum(
        unravel(point), value, status, found.steps, best.gradient, found.curvature, best.aux
    )


def _value(objective: Callable[[Array], Any], point: Array) -> Array:
    return objective(point)[0]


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
