"""The distribution of a forecast: its moments, its quantiles and draws from it.

It is a mixture of Gaussians on some scale, or else a negative binomial with a lognormal mean.
Every function here takes one series.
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
    """

    floor: Array
    largest: Array
    doubt: Array
    jump: Array
    dispersion: Array
    passes: Array

    @staticmethod
    def plain(like: np.ndarray) -> "Tails":
        """Those that change nothing."""
        fields: Any = [np.full_like(like, x) for x in (-np.inf, np.inf, 0, 0, 1)]
        fields.append(np.zeros(np.shape(like), bool))
        return Tails(*fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An earlier release stored no `passes`.
        vars(self).update({"passes": np.zeros(np.shape(state["doubt"]), bool)} | state)


class Mixture(NamedTuple):
    """Three trends' medians, before any floor; and their standard deviations on the scale.

    For counts, the medians are all the mean, and the spreads are those of its logarithm.
    """

    medians: Float[Array, "steps 3"]
    spreads: Float[Array, "steps 3"]
    weights: Float[Array, " 3"]
    scale: Array
    tails: Tails

    @property
    def _unit(self) -> Float[Array, "steps 1"]:
        """Logs are taken of ratios to this, which keeps their digits in any units."""
        return jnp.where(self.scale == LOGS, self.medians[:, :1], 1.0)

    def parts(self) -> tuple[Float[Array, "steps 6"], Float[Array, "steps 6"], Float[Array, " 6"]]:
        """The centres, spreads and weights of the Gaussians: the three, and those after a jump."""
        centres, doubt = on_scale(self.scale, self.medians / self._unit), self.tails.doubt
        return (
            jnp.concatenate([centres, centres + self.tails.jump], axis=1),
            jnp.tile(self.spreads, (1, 2)),
            jnp.concatenate([self.weights * (1 - doubt), self.weights * doubt]),
        )

    def values_at(self, z: Float[Array, "steps k"]) -> Float[Array, "steps k"]:
        """The values at some places on the scale of the `parts`."""
        highest = jnp.maximum(2 * self.tails.largest, jnp.max(self.medians, axis=1, keepdims=True))
        knee = jnp.log(jnp.where(self.scale == LOGS, highest / self._unit, 1.0))
        beyond = (self.scale == LOGS) & (z > knee)
        values = from_scale(self.scale, jnp.where(beyond, knee, z))
        values *= 1 + jnp.log1p(jnp.where(beyond, z - knee, 0.0))
        return jnp.maximum(self._unit * values, self.tails.floor)


def moments(mixture: Mixture) -> tuple[Array, Array]:
    """The `mean` and the `std` of a forecast, with no square of a number that has units."""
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
    return mean, size[:, 0] * la.safe_sqrt(variance)[:, None]


def ends_of(mixture: Mixture, is_counts: Array | None, tail: Array) -> Float[Array, "2 steps 1"]:
    """The values that leave this probability below and above. `is_counts` is as for `draws`."""
    centres, spreads, weights = mixture.parts()
    origin = centres[:, :1]
    ends = jnp.stack(central_interval(weights[None], centres - origin, spreads, tail), axis=1)
    ends = mixture.values_at(origin + ends).T[..., None]
    if is_counts is None:
        return ends
    shares, counts = (
        jax.lax.stop_gradient(jnp.stack([tail, 1 - tail])),
        counts_in(mixture, is_counts),
    )
    whole = jax.lax.cond(
        running.any_series(is_counts),
        lambda: jax.vmap(counts.quantile)(shares),
        lambda: jnp.zeros_like(ends),
    )
    return jnp.where(is_counts, whole, ends)


def median_of(mixture: Mixture, is_counts: Array | None) -> Float[Array, "steps 1"]:
    """The value that leaves half of the probability below it."""
    return ends_of(mixture, is_counts, jnp.full((), 0.5, mixture.medians.dtype))[0]


def of_counts(mean: Array, spread: Array, dispersion: Array) -> Predictive:
    """Counts with these means, (steps, 1), whose log rates have these standard deviations."""
    ones = jnp.ones_like(mean)
    signal = Moments(jnp.log(mean) - spread**2 / 2, spread[:, :, None] ** 2)
    return Predictive(NegativeBinomial(dispersion * ones, ones), signal)


def draws(
    mixture: Mixture, errors: Errors, is_counts: Array | None, key: PRNGKeyArray, count: int
) -> Float[Array, "count steps 1"]:
    """Joint paths, each of which keeps to one trend. `is_counts` is None if it surely is not."""
    trend_key, path_key, count_key, jump_key = jax.random.split(key, 4)
    (centres, spreads, _), tails = mixture.parts(), mixture.tails
    trend = jax.random.categorical(trend_key, jnp.log(mixture.weights), shape=(count,))
    standard = standard_paths(errors, path_key, count)
    jumps = jax.random.uniform(jump_key, (len(centres), count), centres.dtype) < tails.doubt
    jumps = jnp.where(jnp.where(tails.passes, jumps, jumps[:1]), tails.jump, 0.0)
    paths = mixture.values_at(centres[:, trend] + jumps + spreads[:, trend] * standard.T)
    paths = paths.T[..., None]
    if is_counts is not None:
        counts = counts_in(mixture, is_counts)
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
    return jnp.where(jnp.isfinite(spreads[None, :, :1]), paths, np.nan)


def counts_in(mixture: Mixture, is_counts: Array) -> Predictive:
    """The distribution of the counts, or a harmless one if the forecast is not of counts."""
    mean, spread = (jnp.where(is_counts, x[:, :1], 1.0) for x in (mixture.medians, mixture.spreads))
    return jax.lax.stop_gradient(of_counts(mean, spread, mixture.tails.dispersion))
