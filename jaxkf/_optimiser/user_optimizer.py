"""A user's optax optimiser as a pytree, so that an equal one need not compile again."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from .. import _running as running
from .._inputs import require
from .._pytree import record


@record
class Plain:
    """An optimiser that never calls the objective. Its rates are leaves."""

    start: running.Function
    step: running.Function

    def init(self, point: Array) -> Any:
        return jax.lax.stop_gradient(self.start)(point)

    def update(self, gradient: Array, state: Any, point: Array, value: Array, **_: Any) -> Any:
        return jax.lax.stop_gradient(self.step)(gradient, state, point, value)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Searching:
    """An optimiser with a line search, known by what it does to a stand-in for the objective.

    It works in JAX's default precision, the only one that optax's line searches keep to.
    """

    optimizer: Any = dataclasses.field(compare=False)
    key: Any = None

    def init(self, point: Array) -> Any:
        return self.optimizer.init(point.astype(float))

    @jax.numpy_dtype_promotion("standard")  # The optimisers of optax need this.
    def update(self, gradient: Array, state: Any, point: Array, value: Array, **given: Any) -> Any:
        dtype = point.dtype
        gradient, point, value = (x.astype(float) for x in (gradient, point, value))

        def loss(point: Array) -> Array:
            return given["value_fn"](point.astype(dtype)).astype(float)

        extra = {"value": value, "grad": gradient, "value_fn": loss}
        move, state = self.optimizer.update(gradient, state, point, **extra)
        return move.astype(dtype), state


Optimizer = Plain | Searching


class _CallsObjective(Exception):
    pass


def traced_optimizer(optimizer: Any, example: Any) -> Optimizer | None:
    """An optimiser as it is now, for a vector with the size and the type of the example."""
    if optimizer is None or isinstance(optimizer, Optimizer):
        return optimizer
    require(
        hasattr(optimizer, "init") and hasattr(optimizer, "update"),
        f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {optimizer!r}",
    )
    optimizer = optax.with_extra_args_support(optimizer)
    point = jax.ShapeDtypeStruct((example.size,), example.dtype)

    def refuse(point: Array) -> None:
        raise _CallsObjective

    try:
        return _traced(optimizer, point, refuse)
    except _CallsObjective:
        on_stand_in = _traced(Searching(optimizer), point, lambda x: jnp.sum(jnp.tan(x)))
        arrays, programs = jax.tree.flatten(on_stand_in)
        return Searching(optimizer, (programs, running.key_of(arrays)))


@jax.numpy_dtype_promotion("standard")
def _traced(optimizer: Any, point: jax.ShapeDtypeStruct, objective: Any) -> Plain:
    import chex  # This is slow to import, and most fits never come here.

    def step(gradient: Array, state: Any, point: Array, value: Array) -> Any:
        extra = {"value": value, "grad": gradient, "value_fn": objective}
        move, after = optimizer.update(gradient, state, point, **extra)
        chex.assert_trees_all_equal_shapes((move, after), (point, state))
        return move, after

    try:
        start = running.traced(optimizer.init, point)
        state, value = start.program.results, jax.ShapeDtypeStruct((), point.dtype)
        return Plain(start, running.traced(step, point, state, point, value))
    except (AssertionError, AttributeError, TypeError, ValueError, KeyError) as error:
        raise ValueError(
            "optimizer must work on a plain array of parameters and its gradient; optax.lookahead, "
            f"for one, does not, so pass the optimiser inside it. It raised: {error}"
        ) from error
