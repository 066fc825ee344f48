"""Diffuse states are held still until the first observed row, so earlier NaN changes nothing.

If they moved, a damped state would shrink, and the diffuse likelihood depends on δ's units.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ... import _linalg as la
from ... import _running as running
from ..._gaussian.diffuse import is_diffuse
from ..._pytree import changed
from ..equation import Equation
from ..system import Hold, System


def with_hold(system: System, y: Float[Array, "T m"]) -> System:
    """The system with its `Hold`, if it may need one."""
    initial = system.initial
    if initial.is_finite or not (system.may_have_gaps and system.may_start_late):
        return system
    states = is_diffuse(initial.basis)
    allowed = can_hold(system.transition, states)
    if initial.untouched is not None:
        allowed &= initial.untouched
    rows = jnp.arange(len(y), dtype=jnp.int32)
    first_observed = jnp.min(jnp.where(jnp.any(system.observed(y), axis=1), rows, len(y)))
    if initial.diffuse_states is None:
        flags = la.Sparse.of(states.astype(y.dtype))
    else:
        flags = la.Sparse.of(np.isin(np.arange(len(states)), initial.diffuse_states))
    return changed(system, hold=Hold(until=jnp.where(allowed, first_observed, 0), states=flags))


def can_hold(transition: Equation, states: Bool[Array, " n"]) -> Bool[Array, ""]:
    """Whether these states are sure to have no effect on the others."""
    if transition.matrix is None:
        return jnp.all(states)
    F = jnp.asarray(transition.matrix)
    return ~jnp.any(jnp.broadcast_to(~states[:, None] & states[None, :], F.shape) & (F != 0))


def backcast(
    system: System, mean: Float[Array, "T p columns"], Z: la.Sparse | None
) -> tuple[Float[Array, "T p columns"], Bool[Array, "T p"]]:
    """Smoothed means of x, or of Z x, in which the held states go back in time from the first row.

    Also returns the entries that cannot, because F is singular or its inverse overflows.
    """
    hold, dtype = system.hold, mean.dtype
    none_lost = jnp.zeros(mean.shape[:2], bool)
    if hold is None:
        return mean, none_lost
    basis, held = system.initial.mean[:, :-1], hold.states.dense(dtype) > 0
    eye, F = jnp.eye(len(held), dtype=dtype), system.transition.matrix
    rows = None if Z is None else Z.dense(dtype)

    def inverse(F: Array) -> Array:
        return la.solve(jnp.where(held[:, None] & held[None, :], F, eye), eye)

    def going_back() -> tuple[Array, Array]:
        constant_inverse = inverse(F) if F.ndim == 2 else None

        def step(later: Array, t: Array) -> tuple[Array, Any]:
            back = inverse(F[t]) if constant_inverse is None else constant_inverse
            now = jnp.where(t < hold.until, back @ later, basis)
            lost = held & ~jnp.all(abs(now) < np.finfo(dtype).eps ** -2.0)
            change = jnp.where(jnp.any(lost), 0.0, now - basis)
            now = jnp.where(jnp.any(lost), np.nan, now)
            if rows is None:
                return now, (change, lost)
            view = rows if rows.ndim == 2 else rows[t]
            return now, (view @ change, jnp.any((view != 0) & lost[None, :], axis=1))

        steps = jnp.arange(len(mean), dtype=jnp.int32)
        change, lost = jax.lax.scan(step, basis, steps, reverse=True)[1]
        return mean + la.pad_zeros(change, 0, 1, axis=2), lost

    return jax.lax.cond(running.any_series(hold.until > 0), going_back, lambda: (mean, none_lost))
