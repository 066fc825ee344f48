"""A while loop whose series do not wait for one another under `jax.vmap`.

A mapped while loop steps every series until the slowest is done. This one steps a pool of them,
in which a series that finishes gives its place to the next in line. That halves the time of a
batch of ARIMA fits, a few of which take hundreds of steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from .batches import pool_size
from .functions import Function, hoisted

Carry = TypeVar("Carry")
State = tuple[Array, Any]
"""Whether a series is to go on, and its carry."""


def pooled_while(
    unfinished: Callable[[Carry], Array], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop`, for a carry of floats, flags and small counts. It has no derivative."""

    def checked(carry: Carry) -> State:
        after = step(carry)
        return unfinished(after), after

    arguments = hoisted(checked, carry), (unfinished(carry), carry)
    return _loop(*jax.lax.stop_gradient(arguments))[1]


def _of_one_series(step: Function, state: State) -> State:
    return jax.lax.while_loop(lambda state: state[0], lambda state: step(state[1]), state)


_loop = custom_vmap(_of_one_series)


class _Pool(NamedTuple):
    table: Float[Array, "series numbers"]  # Each series' state is one row.
    members: Int[Array, " size"]  # An empty place holds the number of series.
    admitted: Int[Array, ""]


@_loop.def_vmap
def _of_a_batch(count: Any, batched: Any, step: Function, state: State) -> tuple[State, Any]:
    axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, batched))
    all_batched = jax.tree.map(lambda _: True, state)
    if (size := pool_size(count)) is None:
        return jax.vmap(_of_one_series, axes)(step, state), all_batched

    with jax.numpy_dtype_promotion("standard"):
        table = jax.vmap(lambda x: ravel_pytree(x)[0], axes[1:], axis_size=count)(state)
        one = jax.tree.map(lambda x, flag: x[0] if flag else x, state, batched[1])
        unravel = ravel_pytree(one)[1]
    # These are the series that have anything to do, in order.
    line = jnp.nonzero(table[:, 0], size=count, fill_value=count)[0].astype(jnp.int32)

    def advance(row: Array, step: Function) -> tuple[Array, Array]:
        with jax.numpy_dtype_promotion("standard"):
            going, carry = unravel(row)
            after = step(carry)
            return jnp.where(going, ravel_pytree(after)[0], row), ~(going & after[0])

    def step_the_pool(pool: _Pool) -> _Pool:
        def of_members(x: Array, is_batched: bool = True) -> Array:
            return x.at[pool.members].get(mode="clip") if is_batched else x

        own = jax.tree.map(of_members, step, batched[0])
        rows, done = jax.vmap(advance, (0, axes[0]))(of_members(pool.table), own)
        done &= pool.members < count
        admitted = pool.admitted + jnp.cumsum(done, dtype=jnp.int32)
        newcomers = line.at[admitted - 1].get(mode="fill", fill_value=count)
        table = pool.table.at[pool.members].set(rows, mode="drop")
        return _Pool(table, jnp.where(done, newcomers, pool.members), admitted[-1])

    first = _Pool(table, line[:size], jnp.int32(size))
    last = jax.lax.while_loop(lambda pool: jnp.any(pool.members < count), step_the_pool, first)
    with jax.numpy_dtype_promotion("standard"):
        return jax.vmap(unravel)(last.table), all_batched
