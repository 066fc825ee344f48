"""A while loop whose series do not wait for one another under `jax.vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .. import _running as running

Carry = TypeVar("Carry")

_SEATS = 32


def pooled_while(
    unfinished: Callable[[Carry], Array], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop`, for a carry of floats, flags and small counts. It has no derivative.

    A mapped while loop steps every series until the slowest is done. On one CPU this loop
    steps a few at a time, and a series that finishes gives its seat to the next in line.
    `unfinished` must not close over traced values.
    """
    data = running.hoisted(step, carry)

    def plain(carry: Carry, data: Any) -> Carry:
        return jax.lax.while_loop(unfinished, lambda carry: data(carry), carry)

    # Elsewhere idle lanes cost little, and moving series between devices would cost much.
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return plain(carry, data)
    loop = custom_vmap(plain)

    @loop.def_vmap
    def mapped(size: int, batched: Any, carry: Carry, data: Any) -> tuple[Carry, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        everything = jax.tree.map(lambda _: True, carry)
        if size <= _SEATS:
            return jax.vmap(plain, axes)(carry, data), everything

        with jax.numpy_dtype_promotion("standard"):
            table = jax.vmap(lambda c: ravel_pytree(c)[0], axes[:1], axis_size=size)(carry)
        one = jax.tree.map(lambda x, flag: x[0] if flag else x, carry, batched[0])

        def advance(row: Array, data: Any) -> tuple[Array, Array]:
            with jax.numpy_dtype_promotion("standard"):
                before = ravel_pytree(one)[1](row)
                after = data(before)
                row = jnp.where(unfinished(before), ravel_pytree(after)[0], row)
            return row, ~(unfinished(before) & unfinished(after))

        def turn(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            table, seated, next_in_line = state

            def take(x: Array, flag: bool = True) -> Array:
                return x.at[seated].get(mode="clip") if flag else x

            own = jax.tree.map(take, data, batched[1])
            rows, done = jax.vmap(advance, (0, axes[1]))(take(table), own)
            table = table.at[seated].set(rows, mode="drop")
            done &= seated < size
            places = next_in_line + jnp.cumsum(done, dtype=jnp.int32)
            return table, jnp.where(done, places - 1, seated), places[-1]

        first = table, jnp.arange(_SEATS, dtype=jnp.int32), jnp.int32(_SEATS)
        table = jax.lax.while_loop(lambda state: jnp.any(state[1] < size), turn, first)[0]
        with jax.numpy_dtype_promotion("standard"):
            return jax.vmap(ravel_pytree(one)[1])(table), everything

    return loop(carry, data)
