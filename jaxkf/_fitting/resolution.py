"""Keep heavy-tailed noise from shrinking below the resolution of the readings.

Under such noise, readings that tie make the likelihood grow without bound as the noise's scale
goes to zero, since the others can be called outliers. But a reading that was rounded to a grid of
step r has an error of variance r² / 12 at least.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._inputs import full_covariance, require
from .._statespace.builder import Params
from .._statespace.model import Model
from .problem import Panel


def barrier(
    build: Callable[[Params], Model], guess: Params, panel: Panel
) -> Callable[[Params], Array]:
    """A term for a fit's objective. It is zero unless the noise is below that variance."""
    panel = jax.lax.stop_gradient(panel)
    steps = jax.vmap(jax.vmap(_grid_step, 1))(panel)
    counts = jnp.sum(jnp.isfinite(panel) & (steps < np.inf)[:, None], (0, 1), dtype=panel.dtype)
    step = jnp.min(steps, axis=0)
    log_least = jnp.log(la.where(step < np.inf, step, 1.0) ** 2 / 12)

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
    counts = la.where(variances(guess) > 0, counts, 0.0)

    def penalty(params: Params) -> Array:
        log_variances = jnp.log(jnp.maximum(variances(params), la.negligible(panel.dtype)))
        return -jnp.sum(counts * jnp.maximum(log_least - log_variances, 0) ** 2)

    return penalty


def _grid_step(y: Float[Array, " T"]) -> Array:
    """The least difference between two of a series' changes, or infinity unless some are equal."""
    y = y[jnp.argsort(~jnp.isfinite(y), stable=True)]
    sizes = jnp.sort(jnp.abs(jnp.diff(y, prepend=y[:1])))
    gaps, rounding = jnp.diff(sizes), la.rounding(y.dtype) / 4 * jnp.nanmax(abs(y))
    step = jnp.min(la.where(gaps > rounding, gaps, np.inf), initial=np.inf)
    return la.where(jnp.any(gaps <= rounding), step, np.inf)
