"""The likelihood as fitting needs it: with its counts and its status, and many times over."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import flat, spoiled
from .._pytree import changed
from .._status import Status
from . import tasks
from .inference import judged
from .kernels import Task, is_factored
from .system import Model, System, checked, spanning, system_of, widened, with_waiting

# The steps over which the noise that reaches a flat state is averaged.
_STEPS_OF_NOISE = 5


class Terms(NamedTuple):
    """A log-likelihood with what fitting needs to know of it."""

    log_likelihood: Array
    scale: Array  # the mean square of the standardized innovations
    count: Array  # type: ignore[assignment]
    flat_count: Array
    status: Status


def likelihood_terms(model: Model, y: Array, form: str = "factored", length: Any = None) -> Terms:
    """The terms of a series. Any rows of y after the first `length` are padding."""
    system, y, valid = _problem(model, y, length)
    return _terms("survey", is_factored(form), system, y, valid, False)


def terms_of_series(like: Model, y: Array, form: str, benign: bool) -> Callable[[Model], Terms]:
    """`likelihood_terms` for constant, stable models whose start is flat or stationary.

    Gaps at either end then change nothing, so the loops are spared looking for them. A `benign`
    start is one that the first few observations pin down well, and whose flat states move and are
    seen alike in all the models. Its exact initial gains are then worked out once, here.
    """
    y = jnp.roll(y, -jnp.argmin(jnp.all(jnp.isnan(y), axis=1)), axis=0)
    example, absorbed = jax.lax.stop_gradient(_problem(like, y, None)[0]), None
    unknown: Any = False
    if benign and example.start.flat_states:
        F, H = (la.Sparse(s.matrix, s.matrix_pattern) for s in example.stages)
        basis, absorbed = flat.in_advance(example.start.basis, F, H, ~jnp.isnan(y))
        unknown = jnp.any(basis != 0)

    def terms(model: Model) -> Terms:
        system, rows, valid = _problem(model, y, None)
        system = changed(system, late=False, absorbed=absorbed)
        if absorbed is not None:
            system = changed(system, start=changed(system.start, basis=None, flat_states=()))
        return _terms("survey", is_factored(form), system, rows, valid, unknown)

    return terms


def terms_of_known_start(model: Model, y: Array, form: str, length: Any = None) -> Terms | None:
    """The terms for innovations of zero, if the flat states were known but for a step's noise.

    With the squares of the real innovations, that makes the likelihood in which those states are
    parameters. None if there are no such states, or the model is not linear.
    """
    system, y, valid = _problem(model, y, length)
    if system.start.flat_states == () or not system.is_linear:
        return None
    system, motion = with_waiting(system, y), system.transition
    F, Q = (x if x.ndim == 2 else x[0] for x in (jnp.asarray(motion.matrix), motion.full_cov()))
    variances = noise = la.diagonal(Q)
    for _ in range(_STEPS_OF_NOISE - 1):
        variances = noise + jnp.sum(F * F * variances[None, :], axis=1)
    sd = la.where(flat.reach(system.start.basis), jnp.sqrt(variances / _STEPS_OF_NOISE), 0.0)
    start = widened(system.start, jnp.diag(sd))
    motion, sensor = (changed(stage, offset=None) for stage in system.stages)
    start = changed(start, mean=np.zeros(len(sd), sd.dtype))
    system = changed(system, start=start, transition=motion, observation=sensor)
    return _terms("once", is_factored(form), system, 0 * y, valid, False)


def _problem(model: Model, y: Array, length: Any) -> tuple[System, Float[Array, "T m"], Any]:
    model, y = checked(model, y)
    system, valid = system_of(spanning(model, len(y)))
    return changed(system, moves=length), y, valid


@running.jit(static_argnums=(0, 1))
def _terms(job: str, factored: bool, system: System, y: Array, valid: Any, unknown: Any) -> Terms:
    summary = Task(job, tasks.likelihood, factored).run(system, y)
    totals = jax.lax.stop_gradient(summary.totals)
    status, _ = judged(summary._replace(unknown=la.where(unknown, 1.0, summary.unknown)), y, valid)
    value = spoiled(summary.log_likelihood, valid)
    return Terms(value, totals.squares / totals.count, totals.count, totals.flat_count, status)
