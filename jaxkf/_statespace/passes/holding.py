"""Steps at which states stay as they are: all of them in the padding, and diffuse ones at first."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import _linalg as la
from ..._gaussian.form import Form
from ..._gaussian.kalman import Belief
from ..._linalg import Matrix
from ..._running import Plan
from ..system import System


class Time(NamedTuple):
    """A step's number, and two flags of one or zero, each None if the system has no use for it."""

    t: Array
    is_padding: Array | None
    is_before_data: Array | None


def times(system: System, steps: int) -> Time:
    """The `Time` of every step."""
    t = jnp.arange(steps, dtype=jnp.int32)
    is_padding = None if system.transition_count is None else t >= system.transition_count
    is_before_data = None if system.hold is None else t < system.hold.until
    dtype = system.initial.cov.dtype
    return Time(t, *jax.tree.map(lambda x: x.astype(dtype), (is_padding, is_before_data)))


def held_states(system: System, time: Time, example: Matrix, *, diffuse: bool = True) -> Matrix:
    """Flags for the states that a step leaves as they are; None if it never leaves any."""
    hold = system.hold if diffuse else None
    if system.transition_count is None and hold is None:
        return None

    def is_set(flag: Any) -> Matrix:
        return la.greater(la.like(flag, example), 0.0)

    states = is_set(la.zeros((system.states,), example))
    if system.transition_count is not None:
        states = states | is_set(time.is_padding)
    if hold is not None:
        states = states | (is_set(hold.states.like(example)) & is_set(time.is_before_data))
    return states


def held(
    form: Form[Any],
    plan: Plan,
    system: System,
    time: Time,
    old: Belief,
    new: Belief,
    *,
    for_smoother: bool,
) -> Belief:
    """The new belief, but the old one for the `held_states`.

    A finite part added to a diffuse state changes nothing, so that is held too, rather than left
    to grow. Only the smoother needs it, to say what the state was before the first observed row.
    """
    if (states := held_states(system, time, new.mean)) is None:
        return new

    def mixed() -> Belief:
        mean, cov, basis = new
        in_mean = states[:, None]
        in_cov = held_states(system, time, form.variances(cov), diffuse=not for_smoother)
        if for_smoother:  # The last column of the mean belongs to the finite part.
            from_last = la.constant(np.arange(mean.shape[1])[None, ::-1], mean)
            in_mean = in_mean & la.greater(from_last, 0.0)
            if in_cov is not None:
                in_mean = in_mean | held_states(system, time, mean, diffuse=False)[:, None]
        if basis is not None:
            basis = la.where(held_states(system, time, basis)[:, None], old.basis, basis)
        cov = cov if in_cov is None else form.select(in_cov, old.cov, cov)
        return Belief(la.where(in_mean, old.mean, mean), cov, basis)

    return plan.amended_if(states, mixed, new)
