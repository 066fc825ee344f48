"""The distribution of a forecast: its moments, its quantiles and draws from it.

It is a mixture of Gaussians on some scale, or else a negative binomial with a lognormal mean. At a
step that is closed it is zero instead. Every function here takes one series.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _linalg as la
from .. import _running as running
from .._gaussian.moments import Moments, central_interval
from .._pytree import record
from .._statespace.families.log_link import NegativeBinomial
from .._statespace.families.predictive import Predictive
from .paths import Errors, standard_paths
from .scales import LOGS, from_scale, on_scale

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
# The probability that the future is rougher than the past, as it is after a change of regime.
_ROUGH = 0.15


@record
class Tails:
    """What shapes a forecast's distribution, beyond the centres and spreads of its trends.

    Attributes:
        floor: no value lies below this.
        largest: the largest value of the series. Above twice that, and above the forecasts, a
            lognormal's tail is drawn in, as nothing says that errors go on growing with the level.
        doubt: the probability that a break near the end was misjudged: that outliers began a new
            level, or that a shift will pass. With no such break, that of an outlier at any step.
        jump: how far away the value then is, on the forecast's scale.
        dispersion: that of the negative binomial, for counts.
        passes: whether a jump is that of an outlier, and so lasts for one step.
        closed: the probability that every step is closed.
    """

    floor: Array
    largest: Array
    doubt: Array
    jump: Array
    dispersion: Array
    passes: Array
    closed: Array

    @staticmethod
    def plain(like: np.ndarray) -> "Tails":
        """Those that change nothing."""
        floor, largest, zero, one = (np.full_like(like, x) for x in (-np.inf, np.inf, 0, 1))
        fields: Any = floor, largest, zero, zero, one, np.zeros(np.shape(like), bool), zero
        return Tails(*fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An earlier release stored neither `passes` nor `closed`.
        vars(self).update(vars(Tails.plain(np.asarray(state["doubt"]))) | state)


class Mixture(NamedTuple):
    """Three trends' medians, before any floor; and their standard deviations on the scale.

    For counts, the medians are all the mean, and the spreads are those of its logarithm.
    `rough_spreads` are those in a rough future. All of that holds if a step is open, of which
    `chances` are the probabilities.
    """

    medians: Float[Array, "steps 3"]
    spreads: Float[Array, "steps 3"]
    rough_spreads: Float[Array, "steps 3"]
    weights: Float[Array, " 3"]
    scale: Array
    tails: Tails
    chances: Float[Array, "steps 1"]

    @property
    def _unit(self) -> Float[Array, "steps 1"]:
        """Logs are taken of ratios to this, which keeps their digits in any units."""
        return jnp.where(self.scale == LOGS, self.medians[:, :1], 1.0)

    def parts(self) -> tuple[Float[Array, "steps 9"], Float[Array, "steps 9"], Float[Array, " 9"]]:
        """The centres, spreads and weights of the three when calm, when rough, and after a jump."""
        centres, doubt = on_scale(self.scale, self.medians / self._unit), self.tails.doubt
        shares = jnp.stack([(1 - doubt) * (1 - _ROUGH), (1 - doubt) * _ROUGH, doubt])
        return (
            jnp.concatenate([centres, centres, centres + self.tails.jump], axis=1),
            jnp.concatenate([self.spreads, self.rough_spreads, self.spreads], axis=1),
            jnp.outer(shares, self.weights).ravel(),
        )

    def values_at(self, z: Float[Array, "steps k"]) -> Float[Array, "steps k"]:
        """The values at some places on the scale of the `parts`."""
        highest = jnp.maximum(2 * self.tails.largest, jnp.max(self.medians, axis=1, keepdims=True))
        knee = jnp.log(jnp.where(self.scale == LOGS, highest / self._unit, 1.0))
        beyond = (self.scale == LOGS) & (z > knee)
        values = from_scale(self.scale, jnp.where(beyond, knee, z))
        values *= 1 + jnp.log1p(jnp.where(beyond, z - knee, 0.0))
        return jnp.maximum(self._unit * values, self.tails.floor)


def moments(mixture: Mixture, is_counts: Array | None) -> tuple[Array, Array]:
    """The `mean` and the `std` of a forecast. `is_counts` is None if it surely is not."""
    (mean, std), chances = moments_if_open(mixture, is_counts), mixture.chances
    return chances * mean, jnp.hypot(jnp.sqrt(chances) * std, jnp.sqrt(chances - chances**2) * mean)


def moments_if_open(mixture: Mixture, is_counts: Array | None) -> tuple[Array, Array]:
    """The same for steps that are open, with no square of a number that has units."""
    centres, spreads, weights = mixture.parts()
    nodes, shares = (x.astype(centres.dtype) for x in (_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum()))
    places = centres[:, :, None] + spreads[:, :, None] * nodes[None, None]
    values = mixture.values_at(places.reshape(len(places), -1)).reshape(places.shape)
    # Changes from one trend's median keep their digits in a series that lies far from zero.
    origin = jnp.maximum(mixture.medians[:, :1], mixture.tails.floor)
    changes = values - origin[..., None]
    size = jax.lax.stop_gradient(jnp.max(abs(changes), axis=(1, 2), keepdims=True))
    changes = changes / jnp.where(size > 0, size, 1.0)
    middle = (changes @ shares) @ weights
    variance = ((changes - middle[:, None, None]) ** 2 @ shares) @ weights
    mean = jnp.maximum(origin + size[:, 0] * middle[:, None], mixture.tails.floor)
    std = size[:, 0] * la.safe_sqrt(variance)[:, None]
    if is_counts is None:
        return mean, std
    of_counts = mixture.medians[:, :1], _counts_in(mixture, is_counts).moments().std
    return jax.tree.map(lambda a, b: jnp.where(is_counts, a, b), of_counts, (mean, std))


def ends_of(
    mixture: Mixture, is_counts: Array | None, tail: Array, sides: tuple[int, ...] = (1, -1)
) -> Float[Array, "sides steps 1"]:
    """The values that leave this probability below them, for a side of 1; or above, for -1."""
    centres, spreads, weights = mixture.parts()
    origin, chances = centres[:, :1], mixture.chances[None, :, 0]
    signs = np.array(sides, centres.dtype)[:, None]
    # A closed step lies below every open one, so it uses up some of the lower tail.
    tails = tail - jnp.where(signs > 0, 1 - chances, 0.0)
    is_zero = jnp.where(signs > 0, tails <= 0, tails >= chances)
    tails = jnp.where(is_zero, 0.5, tails / jnp.where(is_zero, 1.0, chances))

    def lower(centres: Array, spreads: Array, tail: Array) -> Array:
        return central_interval(weights, centres, spreads, tail)[0]

    # An upper end is the lower one of the mirror image.
    mirrored = signs[..., None] * (centres - origin)[None]
    ends = signs * jax.vmap(jax.vmap(lower), (0, None, 0))(mirrored, spreads, tails)
    ends = mixture.values_at(origin + ends.T).T[..., None]
    if is_counts is not None:
        # The chances of counts are all zero or one, so each side has one tail at every step.
        shares = jax.lax.stop_gradient(jnp.where(signs[:, 0] > 0, tail, 1 - tail))
        counts = _counts_in(mixture, is_counts)
        whole = jax.lax.cond(
            running.any_series(is_counts),
            lambda: jax.vmap(counts.quantile)(shares),
            lambda: jnp.zeros_like(ends),
        )
        ends = jnp.where(is_counts, whole, ends)
    return jnp.where(is_zero[..., None], 0.0, ends)


def median_of(mixture: Mixture, is_counts: Array | None) -> Float[Array, "steps 1"]:
    """The value that leaves half of the probability below it."""
    return ends_of(mixture, is_counts, jnp.full((), 0.5, mixture.medians.dtype), sides=(1,))[0]


def draws(
    mixture: Mixture, errors: Errors, is_counts: Array | None, key: PRNGKeyArray, count: int
) -> Float[Array, "count steps 1"]:
    """Joint paths, each of which keeps to one trend."""
    part_key, path_key, count_key, jump_key, open_key = jax.random.split(key, 5)
    (centres, spreads, _), tails = mixture.parts(), mixture.tails
    weights = jnp.concatenate([(1 - _ROUGH) * mixture.weights, _ROUGH * mixture.weights])
    part = jax.random.categorical(part_key, jnp.log(weights), shape=(count,))
    standard = standard_paths(errors, path_key, count)
    jumps = jax.random.uniform(jump_key, (len(centres), count), centres.dtype) < tails.doubt
    parts = jnp.where(jnp.where(tails.passes, jumps, jumps[:1]), 6 + part[None] % 3, part[None])
    centre, spread = (jnp.take_along_axis(x, parts, axis=1) for x in (centres, spreads))
    paths = mixture.values_at(centre + spread * standard.T)
    paths = paths.T[..., None]
    if is_counts is not None:
        counts = _counts_in(mixture, is_counts)
        family, signal = counts.family, counts.signal
        signals = (
            signal.mean[None] + signal.std[None] * jnp.where(is_counts, standard, 0.0)[..., None]
        )
        signals = jax.lax.stop_gradient(signals)
        whole = jax.lax.cond(
            running.any_series(is_counts),
            lambda: family.draw_outputs(count_key, signals),
            lambda: signals,
        )
        paths = jnp.where(is_counts, whole, paths)
    # The first of these numbers decides whether a path stays closed, and the others its steps.
    luck = jax.random.uniform(open_key, (count, 1 + len(centres), 1), centres.dtype)
    is_open = luck[:, 1:] * (1 - tails.closed) < mixture.chances[None]
    paths = jnp.where(is_open & (luck[:, :1] >= tails.closed), paths, 0.0)
    return jnp.where(jnp.isfinite(spreads[None, :, :1]), paths, np.nan)


def _counts_in(mixture: Mixture, is_counts: Array) -> Predictive:
    """The distribution of the counts, or a harmless one if the forecast is not of counts."""
    mean, spread = (jnp.where(is_counts, x[:, :1], 1.0) for x in (mixture.medians, mixture.spreads))
    ones = jnp.ones_like(mean)
    signal = Moments(jnp.log(mean) - spread**2 / 2, spread[:, :, None] ** 2)
    family = NegativeBinomial(mixture.tails.dispersion * ones, ones)
    return jax.lax.stop_gradient(Predictive(family, signal))
