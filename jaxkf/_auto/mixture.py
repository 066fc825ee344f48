"""The distribution of a forecast: its moments, its quantiles and joint draws from it.

It is a mixture of Gaussians on some scale, or else a negative binomial with a lognormal mean. At a
step that is closed it is zero instead. Everything here is for one series.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian
from .._gaussian.moments import Moments, central_interval
from .._pytree import record
from .._statespace import LinearModel, sampling
from .._statespace.families.log_link import NegativeBinomial
from .._statespace.families.predictive import Predictive
from .regression import TASKS, finite_system
from .scales import LOGS, from_scale, on_scale

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
# The probability that the future is rougher than the past, as it is after a change of regime.
_ROUGH = 0.15
# A path holds its states while it is drawn, which would take far more memory than the result.
_PATHS_AT_A_TIME = 64


@record
class Tails:
    """What shapes a forecast's distribution, beyond the centres and spreads of its trends."""

    floor: Array  # No value lies below this.
    # The largest value of the series. Above twice that, and above the forecasts, a lognormal's tail
    # is drawn in, as nothing says that errors go on growing with the level.
    largest: Array
    # The probability that a break near the end was misjudged: that outliers began a new level, or
    # that a shift will pass. With no such break, that of an outlier at any step.
    doubt: Array
    jump: Array  # How far away the value then is, on the forecast's scale.
    dispersion: Array  # That of the negative binomial, for counts.
    passes: Array  # Whether a jump is that of an outlier, and so lasts for one step.
    closed: Array  # The probability that every step is closed.

    @staticmethod
    def plain(like: np.ndarray) -> "Tails":
        """Those that change nothing."""
        floor, largest, zero, one = (np.full_like(like, x) for x in (-np.inf, np.inf, 0, 1))
        fields: Any = floor, largest, zero, zero, one, np.zeros(np.shape(like), bool), zero
        return Tails(*fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An earlier release stored neither `passes` nor `closed`.
        vars(self).update(vars(Tails.plain(np.asarray(state["doubt"]))) | state)


@record
class Errors:
    """A linear model of how a forecast's errors go together. The size of its noise is arbitrary."""

    first_cov: Float[Array, "n n"]  # P at the first step, where the mean is zero.
    transition: Float[Array, "n n"]  # F.
    transition_var: Float[Array, " n"]  # The diagonal of Q.
    observation: Float[Array, "steps n"]  # h at each step.
    observation_var: Float[Array, ""]
    # What each step gets from the errors in the features' weights, made independent and standard.
    loadings: Float[Array, "steps k"]

    def standard_paths(self, key: PRNGKeyArray, count: int) -> Float[Array, "count steps"]:
        """Joint draws of the errors, each of which is divided by its standard deviation."""
        (steps, size), dtype = self.observation.shape, self.observation.dtype
        equations = self.transition, self.transition_var, self.observation[:, None]
        prior = Gaussian(jnp.zeros(size, dtype), self.first_cov)
        system = finite_system(LinearModel(*equations, self.observation_var, prior))

        path_key, weights_key = jax.random.split(key)
        draw = jax.vmap(lambda key: sampling.paths(system, key, steps).y[:, 0])
        drawn = running.in_chunks(draw, jax.random.split(path_key, count), _PATHS_AT_A_TIME)
        weights = jax.random.normal(weights_key, (count, self.loadings.shape[1]), dtype)
        unseen = TASKS.in_columns(system, jnp.full((steps, 1), jnp.nan, dtype), ("expected",))
        variances = unseen.by_step.beliefs.expected.cov[:, 0, 0] + jnp.sum(self.loadings**2, axis=1)
        return (drawn + weights @ self.loadings.T) * jax.lax.rsqrt(variances)[None]


class Mixture(NamedTuple):
    """Three trends, which hold if a step is open.

    For counts, the medians are all the mean, and the spreads are those of its logarithm.
    """

    medians: Float[Array, "steps 3"]  # These are before any floor.
    spreads: Float[Array, "steps 3"]  # The standard deviations on the scale, in a calm future.
    rough_spreads: Float[Array, "steps 3"]
    chances: Float[Array, "steps 1"]  # The probabilities that the steps are open.
    weights: Float[Array, " 3"]
    scale: Array
    tails: Tails
    is_counts: Any = None  # None if it surely is not, which spares compiling for counts.

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        (mean, std), chances = self.moments_if_open(), self.chances
        of_closing = jnp.sqrt(chances - chances**2) * mean
        return chances * mean, jnp.hypot(jnp.sqrt(chances) * std, of_closing)

    def moments_if_open(self) -> tuple[Array, Array]:
        """The same for steps that are open, with no square of a number that has units."""
        centres, spreads, weights = self._gaussians()
        nodes = _NODES.astype(centres.dtype)
        shares = (_NODE_WEIGHTS / _NODE_WEIGHTS.sum()).astype(centres.dtype)
        places = centres[:, :, None] + spreads[:, :, None] * nodes[None, None]
        values = self._values_at(places.reshape(len(places), -1)).reshape(places.shape)
        # Changes from one trend's median keep their digits in a series that lies far from zero.
        origin = jnp.maximum(self.medians[:, :1], self.tails.floor)
        changes = values - origin[..., None]
        size = jax.lax.stop_gradient(jnp.max(abs(changes), axis=(1, 2), keepdims=True))
        changes = changes / jnp.where(size > 0, size, 1.0)
        middle = (changes @ shares) @ weights
        variance = ((changes - middle[:, None, None]) ** 2 @ shares) @ weights
        mean = jnp.maximum(origin + size[:, 0] * middle[:, None], self.tails.floor)
        std = size[:, 0] * la.safe_sqrt(variance)[:, None]
        if self.is_counts is None:
            return mean, std
        of_counts = self.medians[:, :1], self._counts().moments().std
        return optax.tree.where(self.is_counts, of_counts, (mean, std))

    def ends(self, tail: Array, sides: tuple[int, ...] = (1, -1)) -> Float[Array, "sides steps 1"]:
        """The values that leave this probability below them, for a side of 1; or above, for -1."""
        centres, spreads, weights = self._gaussians()
        origin, chances = centres[:, :1], self.chances[None, :, 0]
        signs = np.array(sides, centres.dtype)[:, None]
        # A closed step lies below every open one, so it uses up some of the lower tail.
        tails = tail - jnp.where(signs > 0, 1 - chances, 0.0)
        is_zero = jnp.where(signs > 0, tails <= 0, tails >= chances)
        tails = jnp.where(is_zero, 0.5, tails / jnp.where(is_zero, 1.0, chances))

        # An upper end is the lower one of the mirror image.
        mirrored = signs[..., None] * (centres - origin)[None]
        lower = jax.vmap(lambda *at_a_step: central_interval(weights, *at_a_step)[0])
        ends = signs * jax.vmap(lower, (0, None, 0))(mirrored, spreads, tails)
        ends = self._values_at(origin + ends.T).T[..., None]
        # The chances of counts are all zero or one, so each side has one tail at every step.
        shares = jax.lax.stop_gradient(jnp.where(signs[:, 0] > 0, tail, 1 - tail))
        ends = self._or_counts(ends, lambda counts: jax.vmap(counts.quantile)(shares))
        return jnp.where(is_zero[..., None], 0.0, ends)

    def median(self) -> Float[Array, "steps 1"]:
        return self.ends(jnp.full((), 0.5, self.medians.dtype), sides=(1,))[0]

    def draws(self, errors: Errors, key: PRNGKeyArray, count: int) -> Float[Array, "count steps 1"]:
        """Joint paths, each of which keeps to one trend."""
        part_key, path_key, count_key, jump_key, open_key = jax.random.split(key, 5)
        (centres, spreads, _), tails = self._gaussians(), self.tails
        weights = jnp.concatenate([(1 - _ROUGH) * self.weights, _ROUGH * self.weights])
        part = jax.random.categorical(part_key, jnp.log(weights), shape=(count,))
        standard = errors.standard_paths(path_key, count)
        jumps = jax.random.uniform(jump_key, (len(centres), count), centres.dtype) < tails.doubt
        parts = jnp.where(jnp.where(tails.passes, jumps, jumps[:1]), 6 + part[None] % 3, part[None])
        centre, spread = (jnp.take_along_axis(x, parts, axis=1) for x in (centres, spreads))

        def draw_counts(counts: Predictive) -> Array:
            noise = jnp.where(self.is_counts, jax.lax.stop_gradient(standard), 0.0)[..., None]
            signals = counts.signal.mean[None] + counts.signal.std[None] * noise
            return counts.family.draw_outputs(count_key, signals)

        paths = self._values_at(centre + spread * standard.T).T[..., None]
        paths = self._or_counts(paths, draw_counts)
        # The first of these numbers decides whether a path stays closed, and the others its steps.
        luck = jax.random.uniform(open_key, (count, 1 + len(centres), 1), centres.dtype)
        is_open = luck[:, 1:] * (1 - tails.closed) < self.chances[None]
        paths = jnp.where(is_open & (luck[:, :1] >= tails.closed), paths, 0.0)
        return jnp.where(jnp.isfinite(spreads[None, :, :1]), paths, np.nan)

    @property
    def _unit(self) -> Float[Array, "steps 1"]:
        """Logs are taken of ratios to this, which keeps their digits in any units."""
        return jnp.where(self.scale == LOGS, self.medians[:, :1], 1.0)

    def _gaussians(self) -> tuple[Float[Array, "steps 9"], Float[Array, "steps 9"], Array]:
        """The centres, spreads and weights of the three when calm, when rough, and after a jump."""
        centres, doubt = on_scale(self.scale, self.medians / self._unit), self.tails.doubt
        shares = jnp.stack([(1 - doubt) * (1 - _ROUGH), (1 - doubt) * _ROUGH, doubt])
        return (
            jnp.concatenate([centres, centres, centres + self.tails.jump], axis=1),
            jnp.concatenate([self.spreads, self.rough_spreads, self.spreads], axis=1),
            jnp.outer(shares, self.weights).ravel(),
        )

    def _values_at(self, z: Float[Array, "steps k"]) -> Float[Array, "steps k"]:
        """The values at some places on the scale of those Gaussians."""
        highest = jnp.maximum(2 * self.tails.largest, jnp.max(self.medians, axis=1, keepdims=True))
        knee = jnp.log(jnp.where(self.scale == LOGS, highest / self._unit, 1.0))
        beyond = (self.scale == LOGS) & (z > knee)
        values = from_scale(self.scale, jnp.where(beyond, knee, z))
        values *= 1 + jnp.log1p(jnp.where(beyond, z - knee, 0.0))
        return jnp.maximum(self._unit * values, self.tails.floor)

    def _counts(self) -> Predictive:
        """The distribution of the counts, or a harmless one if the forecast is not of counts."""
        mean, spread = optax.tree.where(self.is_counts, (self.medians, self.spreads), (1.0, 1.0))
        mean, spread = mean[:, :1], spread[:, :1]
        ones = jnp.ones_like(mean)
        signal = Moments(jnp.log(mean) - spread**2 / 2, spread[:, :, None] ** 2)
        family = NegativeBinomial(self.tails.dispersion * ones, ones)
        return jax.lax.stop_gradient(Predictive(family, signal))

    def _or_counts(self, values: Array, of_counts: Any) -> Array:
        """The values or, for counts, a function of those. It runs only if a series needs it."""
        if self.is_counts is None:
            return values
        needed = running.any_series(self.is_counts)
        whole = jax.lax.cond(needed, of_counts, lambda _: jnp.zeros_like(values), self._counts())
        return jnp.where(self.is_counts, whole, values)
