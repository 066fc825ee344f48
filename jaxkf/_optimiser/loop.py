"""The optax loops behind every fit: to a maximum, or by stochastic steps towards one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import _running as running
from .._inputs import as_count
from .._status import Status, first_status
from .bfgs import bfgs
from .climb import Climber, unvisited
from .implicit import at_maximum
from .restarts import Found, climb_from_each, with_restarts
from .user_optimizer import Optimizer, Searching, traced_optimizer

# With more parameters, a dense inverse Hessian costs more than it saves.
_MAX_DENSE_SIZE = 1024


class Optimum(NamedTuple):
    """The highest point found, its value, the outcome, and the steps taken from all starts."""

    params: Any
    value: Array
    status: Status
    steps: Array
    # The rest have no derivatives, and the first two are in the flattened parameters.
    slope: Float[Array, " k"]  # Minus the gradient.
    curvature: Float[Array, "k k"]  # Minus the Hessian as measured; no rows unless it was wanted.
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
    limit = as_count("max_steps", default_steps if max_steps is None else max_steps, least=1)

    def climber(scale: Any) -> Climber:
        default = bfgs(scale) if len(first) <= _MAX_DENSE_SIZE else Searching(optax.lbfgs())
        chosen = default if stepper is None else _on_vectors(stepper, unravel)
        return Climber(jax.lax.stop_gradient(height), chosen, limit)

    hessian = jnp.zeros((len(first) if curvature else 0, len(first)), first.dtype)
    nothing = Found(unvisited(points[0], aux), hessian, jnp.zeros((), jnp.int32))
    if curvature:
        found = with_restarts(climber, points, nothing, jnp.asarray(skip), held, width, zoom)
    else:
        found = climb_from_each(climber(0.0), points, nothing, skip, zoom)
    best, hessian, steps = found
    finite = jnp.isfinite(best.loss)
    status = first_status((~finite, Status.NOT_FINITE), (~best.converged, Status.NOT_CONVERGED))
    value = jnp.where(finite, -best.loss, jnp.nan)
    point, value = at_maximum(best.point, value, finite, jax.tree_util.Partial(_value, height))
    return Optimum(unravel(point), value, status, steps, best.gradient, hessian, best.aux)


def _value(objective: Callable[[Array], Any], point: Array) -> Array:
    return objective(point)[0]


def _on_vectors(
    optimizer: Optimizer, unravel: Callable[[Array], Any]
) -> optax.GradientTransformationExtraArgs:
    """Let an optimiser see the parameters as a pytree, which masks and partitions need."""

    def update(gradient: Any, state: Any, params: Any, value: Any, value_fn: Any, **_: Any) -> Any:
        extra = {"value": value, "value_fn": lambda tree: value_fn(ravel_pytree(tree)[0])}
        updates, state = optimizer.update(unravel(gradient), state, unravel(params), **extra)
        return ravel_pytree(updates)[0], state

    return optax.GradientTransformationExtraArgs(lambda x: optimizer.init(unravel(x)), update)  # type: ignore[arg-type]


def ascend(
    objective: Callable[[Array, PRNGKeyArray], Array],
    start: Float[Array, " k"],
    key: PRNGKeyArray,
    steps: int,
    optimizer: Optimizer | None,
) -> Float[Array, " k"]:
    """Climb ``objective(point, key)`` with a new key at each step; by default with Adam.

    A step whose gradient is not finite is left out.
    """
    number = start.dtype.type  # With Python's numbers, optax would compute in float64.
    adam = optax.adam(
        lambda step: 0.2 * (1 - step.astype(number) / steps) ** 2, b1=number(0.8), b2=number(0.95)
    )
    stepper: Any = optimizer or optax.with_extra_args_support(adam)

    def step(carry: Any, key: PRNGKeyArray) -> tuple[Any, None]:
        point, state = carry

        def loss_of(point: Array) -> Array:
            return -objective(point, key)

        loss, gradient = jax.value_and_grad(loss_of)(point)
        extra = {"value": loss, "grad": gradient, "value_fn": loss_of}
        with jax.numpy_dtype_promotion("standard"):  # The optimisers of optax need this.
            updates, state = stepper.update(gradient, state, point, **extra)
            after = optax.apply_updates(point, updates), state
        finite = jnp.isfinite(loss) & jnp.all(jnp.isfinite(after[0]))
        return jax.tree.map(lambda a, b: jnp.where(finite, a, b), after, carry), None

    return jax.lax.scan(step, (start, stepper.init(start)), jax.random.split(key, steps))[0][0]
