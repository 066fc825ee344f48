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


def barrier(build: Callable[[Params], Model], panel: Panel) -> Callable[[Params], Array]:
    """A term for a fit's objective. It is zero unless the noise is below that variance."""
    panel = jax.lax.stop_gradient(panel)
    steps = jax.vmap(jax.vmap(_grid_step, 1))(panel)
    counts = jnp.sum(jnp.isfinite(panel) & (steps < np.inf)[:, None], (0, 1), dtype=panel.dtype)
    step = jnp.min(steps, axis=0)
    least = la.where(step < np.inf, step, 1.0) ** 2 / 12

    def penalty(params: Params) -> Array:
        model = build(params)
        known = la.known_entries(model._structure.patterns["observation_cov"])
        require(
            np.any(known != 0),
            "observation_dof acts on the observation noise, and this model has none; give arima "
            "noise=True, or let the noise's variance be learned",
        )
        R = jnp.asarray(full_covariance(model.observation_cov, len(least)))
        variances = R.diagonal(0, -2, -1).reshape(-1, len(least)).min(axis=0)
        # With no noise at all there are no outliers either, and the likelihood is bounded.
        shortfall = jnp.maximum(jnp.log(least / la.where(variances > 0, variances, least)), 0)
        return -jnp.sum(counts * shortfall**2)

    return penalty


def _grid_step(y: Float[Array, " T"]) -> Array:
    """The least difference between two of a series' changes, or infinity unless some are equal."""
    y = y[jnp.argsort(~jnp.isfinite(y), stable=True)]
    sizes = jnp.sort(jnp.abs(jnp.diff(y, prepend=y[:1])))
    gaps, rounding = jnp.diff(sizes), la.rounding(y.dtype) / 4 * jnp.nanmax(abs(y))
    step = jnp.min(la.where(gaps > rounding, gaps, np.inf), initial=np.inf)
    return la.where(jnp.any(gaps <= rounding), step, np.inf)
