"""A while loop whose series do not wait for one another under `jax.vmap`.

A mapped while loop steps every series until the slowest is done. This one steps a pool of them,
in which a series that finishes gives its place to the next in line.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .choices import Setting, pool_size
from .functions import Function, hoisted
from .kernels import call
from .plan import Plan
from .vectorize import Layout

Carry = TypeVar("Carry")


def pooled_while(
    unfinished: Callable[[Carry], Array], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop`, for a carry of floats, flags and small counts. It has no derivative."""

    def checked(carry: Carry) -> tuple[Array, Carry]:
        after = step(carry)
        return unfinished(after), after

    arguments = hoisted(checked, carry), (unfinished(carry), carry)
    return call(_Loop(), *jax.lax.stop_gradient(arguments))[1]


@dataclasses.dataclass(frozen=True)
class _Loop:
    """A `Kernel` of a step, and a state that is a flag to go on and the carry."""

    def plain(self, step: Function, state: Any) -> Any:
        return jax.lax.while_loop(lambda state: state[0], lambda state: step(state[1]), state)

    def __call__(self, plan: Plan, step: Function, state: Any) -> Any:
        return self.plain(step, state)

    def choose(self, setting: Setting, *arguments: Any) -> tuple[Plan, Layout]:
        return Plan(), Layout()

    def shortcut(self, *batched: Any) -> None:
        return None

    def jvp(self, arguments: Any, tangents: Any) -> tuple[Any, Any]:
        raise NotImplementedError("`pooled_while` stops every derivative before it gets here")

    def together(self, setting: Setting, batched: Any, step: Function, state: Any) -> Any:
        """The results for a whole batch."""
        axes = jax.tree.map(lambda flag: 0 if flag else None, batched)
        count, size = setting.series, pool_size(setting)
        if size is None or count is None:
            return jax.vmap(self.plain, axes)(step, state)
        with jax.numpy_dtype_promotion("standard"):
            table = jax.vmap(lambda x: ravel_pytree(x)[0], axes[1:], axis_size=count)(state)
            one = jax.tree.map(lambda x, flag: x[0] if flag else x, state, batched[1])
            unravel = ravel_pytree(one)[1]

        def advance(row: Array, step: Function) -> tuple[Array, Array]:
            with jax.numpy_dtype_promotion("standard"):
                going, carry = unravel(row)
                after = step(carry)
                return jnp.where(going, ravel_pytree(after)[0], row), ~(going & after[0])

        def turn(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            table, pool, next_in_line = now

            def take(x: Array, flag: bool = True) -> Array:
                return x.at[pool].get(mode="clip") if flag else x

            own = jax.tree.map(take, step, batched[0])
            rows, done = jax.vmap(advance, (0, axes[0]))(take(table), own)
            table = table.at[pool].set(rows, mode="drop")
            done &= pool < count
            places = next_in_line + jnp.cumsum(done, dtype=jnp.int32)
            return table, jnp.where(done, line.at[places - 1].get(**beyond), pool), places[-1]

        # The series that have anything to do, in order.
        beyond: Any = {"mode": "fill", "fill_value": count}
        line = jnp.nonzero(table[:, 0], size=count, fill_value=count)[0].astype(jnp.int32)
        first = table, line[:size], jnp.int32(size)
        table = jax.lax.while_loop(lambda now: jnp.any(now[1] < count), turn, first)[0]
        with jax.numpy_dtype_promotion("standard"):
            return jax.vmap(unravel)(table)
