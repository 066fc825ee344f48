"""A user's optax optimiser as a pytree, so that an equal one need not compile again."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from .. import _running as running
from .._inputs import require
from .._pytree import record


@record
class Plain:
    """An optimiser that never calls the objective. Its rates are leaves."""

    start: running.Function
    step: running.Function

    def init(self, params: Any) -> Any:
        return jax.lax.stop_gradient(self.start)(params)

    def update(self, gradient: Any, state: Any, params: Any, *, value: Any, **_: Any) -> Any:
        return jax.lax.stop_gradient(self.step)(gradient, state, params, value)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Searching:
    """An optimiser with a line search, known by what it does to a stand-in for the objective.

    It works in JAX's default precision, the only one that optax's line searches keep to.
    """

    optimizer: Any = dataclasses.field(compare=False)
    key: Any = None

    def init(self, params: Any) -> Any:
        return self.optimizer.init(_cast(params, float))

    def update(
        self, gradient: Any, state: Any, params: Any, *, value: Any, value_fn: Any, **_: Any
    ) -> Any:
        dtype = value.dtype
        gradient, params, value = _cast((gradient, params, value), float)

        def loss(params: Any) -> Any:
            return _cast(value_fn(_cast(params, dtype)), float)

        extra = {"value": value, "grad": gradient, "value_fn": loss}
        updates, state = self.optimizer.update(gradient, state, params, **extra)
        return _cast(updates, dtype), state


Optimizer = Plain | Searching


class _CallsObjective(Exception):
    pass


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(jnp.result_type(dtype)), tree)


def traced_optimizer(optimizer: Any, example: Any) -> Optimizer | None:
    """An optimiser as it is now, for parameters like the example."""
    if optimizer is None or isinstance(optimizer, Optimizer):
        return optimizer
    require(
        hasattr(optimizer, "init") and hasattr(optimizer, "update"),
        f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {optimizer!r}",
    )
    optimizer = optax.with_extra_args_support(optimizer)

    def refuse(params: Any) -> None:
        raise _CallsObjective

    def stand_in(params: Any) -> Any:
        return sum(jnp.sum(jnp.tan(x)) for x in jax.tree.leaves(params))

    try:
        return _traced(optimizer, example, refuse)
    except _CallsObjective:
        arrays, programs = jax.tree.flatten(_traced(Searching(optimizer), example, stand_in))
        return Searching(optimizer, (programs, running.key_of(arrays)))


def _traced(optimizer: Any, example: Any, objective: Any) -> Plain:
    import chex  # This is slow to import, and most fits never come here.

    def step(gradient: Any, state: Any, params: Any, value: Any) -> Any:
        extra = {"value": value, "grad": gradient, "value_fn": objective}
        updates, after = optimizer.update(gradient, state, params, **extra)
        chex.assert_trees_all_equal_shapes((updates, after), (params, state))
        return updates, after

    value = jax.ShapeDtypeStruct((), jax.tree.leaves(example)[0].dtype)
    try:
        with jax.numpy_dtype_promotion("standard"):  # The optimisers of optax need this.
            start = running.traced(optimizer.init, example)
            state = start.program.results
            return Plain(start, running.traced(step, example, state, example, value))
    except (AssertionError, AttributeError, TypeError, ValueError, KeyError) as error:
        raise ValueError(
            "optimizer must work on a plain array of parameters and its gradient; optax.lookahead, "
            f"for one, does not, so pass the optimiser inside it. It raised: {error}"
        ) from error
