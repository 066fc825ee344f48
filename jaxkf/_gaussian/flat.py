"""The directions in which nothing is known, fixed by the observations one at a time.

A belief is x = mean + (finite Gaussian) + B δ with δ of infinite variance. An observation
that depends on δ spends itself on fixing one component of δ, and B loses a column: the exact
diffuse start of Koopman and Durbin (2000), with B in place of their P∞ = B Bᵀ.

It loses digits if the first observations barely tell δ's components apart, so a linear model's
whole series goes to `_statespace.integrated` instead, unless it is known that they do.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._running import Plan, any_lane


class Absorbed(NamedTuple):
    """For each output: its variance per unit variance of δ, zero if none, and the gain."""

    weight: Float[Array, " m"]
    gain: Float[Array, "m n"]
    clarity: Float[Array, " m"] | None  # that variance, over what it would be if nothing cancelled


def margin(dtype: Any) -> float:
    """How small a sum must be, beside its terms, to count as cancellation alone.

    Whether an observation sees δ is a yes or no, so rounding must not pass for a signal. The
    margin is wide because errors build up over the steps that the start takes.
    """
    return 2e-5 if dtype == np.float32 else 1e-11


def least_clarity(dtype: Any, rounding: float) -> float:
    """Below this, a form that rounds variances by such a share loses the digits that matter."""
    return max(1e3 * rounding, (500 * margin(dtype)) ** 2)


def _cleaned(x: Array, terms: Array) -> Array:
    return la.zeroed(jnp.abs(x) <= margin(x.dtype) * terms, x)


def product(A: Array, B: Array) -> Array:
    """A B, with exact zeros where the terms cancel."""
    return _cleaned(A @ B, jnp.abs(A) @ jnp.abs(B))


def reach(basis: Float[Array, "*steps n k"]) -> Bool[Array, "*steps n"]:
    """The entries of which nothing is known."""
    return jnp.any(basis != 0, axis=-1)


def stay_apart(F: Float[Array, "*steps n n"], states: Bool[Array, " n"]) -> Bool[Array, ""]:
    """Whether some states have no effect on the others."""
    return ~jnp.any(jnp.broadcast_to(~states[:, None] & states[None, :], F.shape) & (F != 0))


def moved(plan: Plan, basis: Array, F: la.Sparse) -> Array:
    """The basis after the state is multiplied by F."""
    matrix, idle = F.like(basis), jnp.zeros_like(basis)
    return plan.branch(jnp.any(basis != 0), lambda: product(matrix, basis), lambda: idle)


def absorb(plan: Plan, basis: Array, H: Array, seen: Array) -> tuple[Array, Absorbed]:
    """Let each observed output in turn fix the component of δ that it depends on, if any."""
    zero = jnp.zeros((), basis.dtype)

    def step(basis: Array, i: Any) -> tuple[Array, Absorbed]:
        row = la.where(seen[i], product(H[i], basis), 0.0)
        _, rest, turn = la.annihilate(zero, row, basis, basis.dtype)
        terms = abs(basis) + la.outer(abs(basis) @ abs(turn.left), abs(turn.right))
        weight = row @ row
        gain = basis @ row * la.inverse_where(weight > 0, weight)
        whole = la.frozen(jnp.sum((abs(H[i]) @ abs(basis)) ** 2))
        clarity = la.frozen(weight) * la.inverse_where(whole > 0, whole)
        return _cleaned(rest, terms), Absorbed(weight, gain, clarity)

    idle = basis, Absorbed(jnp.zeros_like(H[:, 0]), jnp.zeros_like(H), jnp.zeros_like(H[:, 0]))
    return plan.branch(jnp.any(basis != 0), lambda: la.fold(step, basis, len(H), H), lambda: idle)


@la.full_precision
def in_advance(basis: Array, F: la.Sparse, H: la.Sparse, seen: Array) -> tuple[Array, Absorbed]:
    """The last basis and every step's gains, for a constant model. Neither depends on its noise."""
    times, rows = jnp.arange(len(seen), dtype=jnp.int32), H.dense(basis.dtype)
    end = jnp.max(jnp.where(jnp.any(seen, axis=1), times, -1))

    def unfinished(state: Any) -> Array:
        return any_lane((state[0] <= end) & jnp.any(state[1] != 0))

    def step(state: Any) -> Any:
        t, basis, gains = state
        basis, now = absorb(Plan(), basis, rows, seen[t])
        basis = _cleaned(F @ basis, jnp.sqrt(F.squared() @ (basis * basis)))
        now = now._replace(clarity=None)
        return t + 1, basis, jax.tree.map(lambda all, one: all.at[t].set(one), gains, now)

    weights = jnp.zeros(seen.shape, basis.dtype)
    none = Absorbed(weights, jnp.zeros((*seen.shape, len(basis)), basis.dtype), None)
    first = jnp.zeros((), jnp.int32), jnp.asarray(basis), none
    return jax.lax.while_loop(unfinished, step, first)[1:]
