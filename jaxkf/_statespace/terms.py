"""The likelihood as fitting needs it: with its counts and its status, and many times over."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import _linalg as la
from .. import _running as running
from .._gaussian import valid_or_nan
from .._gaussian.diffuse import is_diffuse
from .._pytree import changed
from .._switches import choice
from .diffuse.augment import made_finite
from .diffuse.hold import with_hold
from .dispatch import Method
from .model import Model
from .shortcuts import collapsed, gains_in_advance
from .summary import Terms, judged
from .system import Problem, padded_problem

_STEPS_TO_AVERAGE_NOISE_OVER = 5


def likelihood_terms(
    model: Model, y: Array, form: str = "factored", length: ArrayLike | None = None
) -> Terms:
    """The terms of a series. Any rows of y after the first `length` are padding."""
    return _terms("fit", Method.of(form), padded_problem(model, y, length))


def terms_for_series(
    example: Model,
    y: Array,
    form: str,
    length: ArrayLike | None,
    *,
    ignores_end_gaps: bool = False,
    same_diffuse_gains: bool = False,
) -> Callable[[Model], Terms]:
    """`likelihood_terms` for the many models of a search, with what they share done only once.

    Args:
        ignores_end_gaps: whether they are time-invariant and stable, with a flat or stationary
            prior. Gaps at either end then change nothing, so the loops need not look for them.
        same_diffuse_gains: whether, besides, they all have the example's, and those are accurate.
    """
    if ignores_end_gaps:
        y, length = jnp.roll(y, -jnp.argmin(jnp.all(jnp.isnan(y), axis=1)), axis=0), None
    first, rows, _ = padded_problem(example, y, length)
    first, gains, unidentified = jax.lax.stop_gradient(first), None, None
    has_gains = ignores_end_gaps and same_diffuse_gains and first.initial.diffuse_states
    if has_gains and choice("gains_in_advance", True):
        gains, unidentified = gains_in_advance.find(first, y)

    def terms(model: Model) -> Terms:
        # An output with an infinite variance is set to NaN in the rows. Every model is given the
        # example's rows, so that work on y alone is done once for the whole search. A model that
        # leaves out other outputs is invalid, since its likelihood would be of other data.
        system, own_rows, valid = padded_problem(model, y, length)
        valid &= jnp.all(jnp.isnan(own_rows) == jnp.isnan(rows))
        system = changed(system, may_start_late=not ignores_end_gaps)
        if gains is not None:
            system = gains_in_advance.applied_to(system, gains)
        return _terms("fit", Method.of(form), Problem(system, rows, valid), unidentified)

    return terms


def terms_of_known_start(
    model: Model, y: Array, form: str, length: ArrayLike | None = None
) -> Terms | None:
    """The terms for innovations of zero, if the diffuse states were known but for a step's noise.

    With the squares of the real innovations, that makes the likelihood in which those states are
    parameters. None if there are no such states, or the model is not linear.
    """
    system, y, valid = padded_problem(model, y, length)
    if system.initial.is_finite or not system.is_linear_gaussian:
        return None
    system, transition = with_hold(system, y), system.transition
    parts = jnp.asarray(transition.matrix), transition.full_cov()
    F, Q = (x if x.ndim == 2 else x[0] for x in parts)
    variances = noise = la.diagonal(Q)
    for _ in range(_STEPS_TO_AVERAGE_NOISE_OVER - 1):
        variances = noise + jnp.sum(F * F * variances[None, :], axis=1)
    is_flat = is_diffuse(system.initial.basis)
    sd = jnp.where(is_flat, jnp.sqrt(variances / _STEPS_TO_AVERAGE_NOISE_OVER), 0.0)
    initial = made_finite(system.initial, jnp.diag(sd))
    system = changed(
        system,
        initial=changed(initial, mean=np.zeros(len(sd), sd.dtype)),
        transition=changed(transition, offset=None),
        observation=changed(system.observation, offset=None),
    )
    return _terms("once", Method.of(form), Problem(system, 0 * y, valid))


@running.jit(static_argnums=(0, 1))
def _terms(
    purpose: running.Purpose, method: Method, problem: Problem, unidentified: Array | None = None
) -> Terms:
    system, y, valid = problem
    run = functools.partial(method.tasks(system).likelihood, purpose=purpose)
    if collapsed.is_possible(system) and choice("collapsed", True):
        run = functools.partial(collapsed.likelihood, run)
    summary = run(system, y)
    if unidentified is not None:
        summary = summary._replace(unidentified=unidentified)
    totals = jax.lax.stop_gradient(summary.totals)
    value = valid_or_nan(summary.log_likelihood, valid)
    mean_square = totals.squares / totals.ordinary
    return Terms(value, mean_square, totals.ordinary, totals.diffuse, judged(summary, y, valid)[0])
