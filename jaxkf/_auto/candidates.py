"""One structural model that holds every candidate, and the search for its variances.

The variances are ratios to a common scale, whose best value has a closed form. Only the level has
a flat prior. So all candidates give a density to the same observations, gaps leave no state
undetermined, and a weak season is shrunk towards none.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._components.lists import block_diagonal
from .._gaussian import Gaussian
from .._statespace import LinearModel
from .._statespace.dispatch import Method
from .._statespace.model import padded_to
from .._statespace.passes import tasks
from .._statespace.summary import at_best_scale
from .._statespace.system import system_of
from .._statespace.terms import likelihood_terms
from .result import TRENDS
from .seasons import Season

_DAMPING = 0.9
# The variance that the slope's prior gives to the first change. More would cost float32 its digits.
_VAGUE = 1e4

# A point's coordinates, each with the middle and the half-width of its range:
_SIGNAL, _SLOPE, _SEASON_NOISE, _SEASON_PRIOR = range(4)
_MIDDLE, _HALF_WIDTH = np.array(
    [
        (-1.0, 7.0),  # The log odds of the trend's noise against the observation's.
        (-3.0, 7.0),  # The log odds of the slope's noise against the level's.
        (-4.0, 5.0),  # The log variance of the season's noise.
        (3.0, 6.0),  # The log variance of the season at the start.
    ]
).T
_OFFSETS = np.array([-1.0, -0.5, 0.5, 1.0])
_SWEEPS, _NARROWING = 2, 3.0


class Fitted(NamedTuple):
    """A candidate's ratios, and the scale that goes with them."""

    point: Float[Array, " 4"]
    log_likelihood: Float[Array, ""]
    scale: Float[Array, ""]


def model_at(z: Array, trend: Array, point: Array, season: Season, seasonal: Any) -> LinearModel:
    """The model of z, whose first row was observed to be zero and is now NaN."""
    damped, zero = trend == TRENDS.index("damped"), jnp.zeros((), point.dtype)
    signal, R = jax.nn.sigmoid(point[_SIGNAL]), jax.nn.sigmoid(-point[_SIGNAL])
    slope = la.where(damped, jax.nn.sigmoid(point[_SLOPE]), 0.0)
    noise, size = (la.where(seasonal, jnp.exp(x), 0.0) for x in point[_SEASON_NOISE:])
    F = [[1.0, 1.0], [0.0, la.where(damped, _DAMPING, zero + 1)]]
    Q = [signal * (1 - slope), signal * slope, *season.noise(noise)]
    H = season.observation
    xp: Any = np if isinstance(H, np.ndarray) else jnp
    H = xp.concatenate([xp.broadcast_to(np.array([1, 0], H.dtype), (*H.shape[:-1], 2)), H], -1)

    second, last = jnp.argmin(jnp.isnan(z)), len(z) - 1 - jnp.argmin(jnp.isnan(z[::-1]))
    drift = la.where(trend == TRENDS.index("drift"), z[last] / last.astype(z.dtype), 0.0)
    vague = _VAGUE / second.astype(z.dtype) ** 2
    P = jnp.pad(size * season.prior, (2, 0))
    P = P.at[1, 1].set(la.where(trend == TRENDS.index("level"), 0.0, vague))
    # The level is what the season and the noise leave of the first observation.
    first = H if H.ndim == 1 else H[0]
    cross = jnp.sum(P * first[None], axis=1)
    P = P.at[0].set(-cross).at[:, 0].set(-cross).at[0, 0].set(jnp.sum(first * cross) + R)
    H = H if H.ndim == 1 else H[:, None]
    prior = Gaussian(jnp.zeros(len(P), z.dtype).at[1].set(drift), P)
    return LinearModel(block_diagonal([F, season.transition]), Q, H, R, prior=prior)


def fitted(z: Float[Array, " rows"], trend: Array, season: Season) -> Fitted:
    """The most likely ratios, one coordinate at a time, on ever finer grids.

    Every series takes the same steps, so none waits for another, and none fails to converge.
    """
    seasonal = len(season.prior) > 0
    order = [_SEASON_PRIOR, _SIGNAL, _SEASON_NOISE, _SLOPE] if seasonal else [_SIGNAL, _SLOPE]
    widths = _HALF_WIDTH / _NARROWING ** np.arange(_SWEEPS)[:, None]
    moves = (widths[:, None, :] * np.eye(4)[order]).reshape(-1, 1, 4) * _OFFSETS[:, None]
    moves[0, :2] *= [[0.75], [0.0]]  # The middle itself must be tried once.

    def evaluate(point: Array) -> Fitted:
        terms = likelihood_terms(model_at(z, trend, point, season, seasonal), z, "covariance")
        return Fitted(
            point, *_with_best_scale(z, terms.log_likelihood, terms.mean_square, terms.ordinary)
        )

    def improve(best: Fitted, moves: Array) -> tuple[Fitted, None]:
        tried = jax.vmap(evaluate)(best.point[None] + moves)
        tried = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), best, tried)
        return jax.tree.map(lambda x: x[jnp.argmax(tried.log_likelihood)], tried), None

    start = Fitted(*(jnp.asarray(x, z.dtype) for x in (_MIDDLE, -np.inf, np.nan)))
    return jax.lax.scan(improve, start, jnp.asarray(moves, z.dtype))[0]


def _with_best_scale(
    z: Array, value: Array, mean_square: Array, count: Array
) -> tuple[Array, Array]:
    """The log-likelihood at the best scale, from its value at a scale of one; and that scale."""
    rounding = jnp.finfo(z.dtype).eps * jax.lax.stop_gradient(jnp.nanmax(abs(z)))
    scale = jnp.maximum(mean_square, rounding**2)  # An exact line leaves no other error.
    height = at_best_scale(value, mean_square, count, scale)
    return la.where(jnp.isfinite(height), height, -np.inf), scale


def ahead(model: LinearModel, z: Float[Array, " rows"], first: Array, steps: int) -> Any:
    """The means and variances of so many rows from the `first`, and the log-likelihood."""
    system, _ = system_of(padded_to(model, len(z)))
    (value, totals, *_), (mean, cov, _) = Method("covariance").run(
        "once", tasks.forecast, system, z[:, None], first, settings=(steps,)
    )
    height, scale = _with_best_scale(z, value, totals.squares / totals.ordinary, totals.ordinary)
    return mean[:, 0], cov[:, 0, 0] * scale, height
