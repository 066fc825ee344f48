"""The flat part of a linear model, worked out ahead of the filter loop.

It depends on F, H and the gaps, not on any covariance or observed value, and it is soon spent.
So it need not be carried through every step, and series that begin alike can share it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from .. import _flat
from .. import _running as running


class Plan(NamedTuple):
    """At each step: what the outputs fix, and which states and outputs are still flat."""

    absorbed: _flat.Absorbed
    predicted: Float[Array, "T n"]
    expected: Float[Array, "T m"]
    filtered: Float[Array, "T n"]


def _plan(basis: Array, F: Array, H: Array, seen: Bool[Array, "T m"]) -> Any:
    def at(x: Array, t: Array) -> Array:
        return x[t] if x.ndim == 3 else x

    def step(flat: _flat.Flat, t: Array) -> tuple[_flat.Flat, _flat.Flat, Plan]:
        after, outputs, absorbed = _flat.absorb_now(flat, at(H, t), seen[t], inline=False)
        following = _flat.carry_now(after, at(F, t), inline=False)
        return after, following, Plan(absorbed, flat.reach, outputs.reach, after.reach)

    def advance(state: Any) -> Any:
        t, _, flat, plans = state
        after, following, plan = step(flat, t)
        return t + 1, after, following, jax.tree.map(lambda x, row: x.at[t].set(row), plans, plan)

    start, first = _flat.flat_of(basis), jnp.int32(0)
    shapes = jax.eval_shape(step, start, first)[2]
    blank = jax.tree.map(lambda x: jnp.zeros((len(seen), *x.shape), x.dtype), shapes)
    # The count of steps is the same for every series, so under `vmap` this stays one plain loop.
    steps, after, following, plans = lax.while_loop(
        lambda state: (state[0] < len(seen)) & running.any_lane(state[2].active),
        advance,
        (first, start, start, blank),
    )
    last = jax.tree.map(lambda a, b: jnp.where(steps == len(seen), a, b), after, following)
    return steps, (plans, last, following)


@custom_vmap
def planned(
    basis: Array, F: Array, H: Array, seen: Bool[Array, "T m"]
) -> tuple[Plan, _flat.Flat, _flat.Flat]:
    """The plan, and the flat part after the last observation and beyond it. No derivatives."""
    return _plan(basis, F, H, seen)[1]


@planned.def_vmap
def _planned_together(size: int, batched: list[bool], *args: Array) -> Any:
    def separately() -> Any:
        return jax.vmap(lambda *x: _plan(*x)[1], [0 if b else None for b in batched])(*args)

    if any(batched[:-1]) or size == 0:
        results = separately()
    else:
        basis, F, H, seen = args
        steps, one = _plan(basis, F, H, seen[0])
        later = jnp.arange(seen.shape[1], dtype=jnp.int32) >= steps
        alike = jnp.all((seen == seen[:1]) | later[None, :, None])
        results = lax.cond(
            alike, lambda: jax.tree.map(lambda x: lax.broadcast(x, (size,)), one), separately
        )
    return results, jax.tree.map(lambda _: True, results)
