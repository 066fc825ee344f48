"""What a fit under Student-t noise needs beyond the likelihood."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _linalg as la
from .. import _running as running
from .._inputs import full_covariance, require
from .._pytree import changed
from .._statespace import early_outliers
from .._statespace.builder import Params
from .._statespace.dispatch import InOrder
from .._statespace.model import Model
from .._statespace.terms import padded_system
from .problem import Panel, Problem

_SERIES_AT_ONCE = 256

Build = Callable[[Params], Model]


def with_heavy_tails(
    problem: Problem, build: Build, readings: Panel, panel: Panel, length: ArrayLike | None
) -> Problem:
    """The problem with a floor under its noise, and without its `early_outliers`.

    Those are found once, at the guess, since the likelihood would jump if they changed in a climb.
    The `panel` is the user's `readings` less any origin, so both are in the units of `build`.
    """
    smooth, guess = InOrder(has_root=True).smooth, problem.space.start
    problem = problem._replace(penalty=_barrier(build, guess, readings))
    if problem.inputs is not None:  # The search for early outliers takes one model for all.
        return problem
    system = padded_system(build(guess), panel[0], length)[0]
    if not early_outliers.are_possible(system):
        return problem

    def find(y: Array, factor: Array) -> Array:
        transition = changed(system.transition, cov=factor * system.transition.cov)
        return early_outliers.find(smooth, changed(system, transition=transition), y)

    # At the guess the states may wander enough to hide an outlier, so a far smaller Q is tried too.
    both = jax.vmap(lambda y: jax.lax.map(partial(find, y), jnp.array([1, 0.01], y.dtype)).any(0))
    outliers = running.in_chunks(both, panel, _SERIES_AT_ONCE)

    def set_aside(params: Params) -> tuple[Array, ...]:
        system = padded_system(build(params), panel[0], length)[0]
        each = jax.vmap(lambda pair: early_outliers.set_aside(smooth, system, *pair))
        return running.in_chunks(each, (panel, outliers), _SERIES_AT_ONCE)

    rest = jnp.where(jnp.isnan(set_aside(guess)[0]), jnp.nan, problem.panel)
    return problem._replace(panel=rest, left_out=lambda params: jnp.sum(set_aside(params)[1]))


def _barrier(build: Build, guess: Params, panel: Panel) -> Callable[[Params], Array]:
    """A term for a fit's objective that keeps the noise above the resolution of the readings.

    Readings that tie make the likelihood grow without bound as the noise's scale goes to zero,
    since the others can be called outliers. But rounding to a grid of step r adds r² / 12.
    """
    panel = jax.lax.stop_gradient(panel)
    steps = jax.vmap(jax.vmap(_grid_step, 1))(panel)
    counts = jnp.sum(jnp.isfinite(panel) & (steps < np.inf)[:, None], (0, 1), dtype=panel.dtype)
    step = jnp.min(steps, axis=0)
    log_least = jnp.log(jnp.where(step < np.inf, step, 1.0) ** 2 / 12)

    def variances(params: Params) -> Float[Array, " m"]:
        model = build(params)
        require(
            np.any(la.known_entries(model._structure.patterns["observation_cov"]) != 0),
            "observation_dof acts on the observation noise, and this model has none; give arima "
            "noise=True, or let the noise's variance be learned",
        )
        R = jnp.asarray(full_covariance(model.observation_cov, len(step)))
        return R.diagonal(0, -2, -1).reshape(-1, len(step)).min(axis=0)

    # A variance that starts at zero is held there, and leaves no room for outliers.
    counts = jnp.where(variances(guess) > 0, counts, 0.0)

    def penalty(params: Params) -> Array:
        log_variances = jnp.log(jnp.maximum(variances(params), la.negligible(panel.dtype)))
        return -jnp.sum(counts * jnp.maximum(log_least - log_variances, 0) ** 2)

    return penalty


def _grid_step(y: Float[Array, " T"]) -> Array:
    """The least difference between two of a series' changes, or infinity unless some are equal."""
    y = y[jnp.argsort(~jnp.isfinite(y), stable=True)]
    sizes = jnp.sort(jnp.abs(jnp.diff(y, prepend=y[:1])))
    gaps, rounding = jnp.diff(sizes), la.rounding(y.dtype) / 4 * jnp.nanmax(abs(y))
    step = jnp.min(jnp.where(gaps > rounding, gaps, np.inf), initial=np.inf)
    return jnp.where(jnp.any(gaps <= rounding), step, np.inf)
