"""Stochastic gradient ascent, for an objective that is a sum of many terms."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from .user_optimizer import Optimizer


def ascend(
    objective: Callable[[Array, PRNGKeyArray], Array],
    start: Float[Array, " k"],
    key: PRNGKeyArray,
    steps: int,
    optimizer: Optimizer | None = None,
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
        with jax.numpy_dtype_promotion("standard"):  # The optimisers of optax need this.
            updates, state = stepper.update(
                gradient, state, point, value=loss, grad=gradient, value_fn=loss_of
            )
            after = optax.apply_updates(point, updates), state
        finite = jnp.isfinite(loss) & jnp.all(jnp.isfinite(after[0]))
        return jax.tree.map(lambda a, b: jnp.where(finite, a, b), after, carry), None

    return jax.lax.scan(step, (start, stepper.init(start)), jax.random.split(key, steps))[0][0]
