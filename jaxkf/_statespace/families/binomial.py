"""The number of successes in some trials, whose log odds are the signal."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..._inputs import require
from ..._pytree import changed, record
from .density import Density, Derivatives
from .log_link import deviance, log_peak


@record
class Binomial(Density):
    trials: Array

    values: ClassVar[str] = "whole numbers from zero to its trials"
    size_name: ClassVar[str] = "trials"
    has_threshold: ClassVar[bool] = True

    def log_kernel(self, y: Array, signal: Array) -> Array:
        """The successes and the failures are two Poisson counts, given their sum."""
        log_trials, slope = jnp.log(self.trials), self.derivatives(y, signal).slope
        successes = deviance(y, log_trials + jax.nn.log_sigmoid(signal), slope)
        failures = deviance(self.trials - y, log_trials + jax.nn.log_sigmoid(-signal), -slope)
        return -successes - failures

    def log_constant(self, y: Array) -> Array:
        return log_peak(y) + log_peak(self.trials - y) - log_peak(jnp.asarray(self.trials))

    def derivatives(self, y: Array, signal: Array) -> Derivatives:
        p, q = jax.nn.sigmoid(signal), jax.nn.sigmoid(-signal)
        return Derivatives(y * q - (self.trials - y) * p, self.trials * p * q)

    def peak(self, y: Array) -> Array:
        return jnp.log(y) - jnp.log(self.trials - y)

    def mean_and_variance(self, signal: Array) -> tuple[Array, Array]:
        mean = self.trials * jax.nn.sigmoid(signal)
        return mean, mean * jax.nn.sigmoid(-signal)

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        trials, p = jax.lax.stop_gradient((self.trials, jax.nn.sigmoid(signal)))
        # With x64 on, JAX's sampler fails on float32.
        wide = jnp.result_type(float)
        return jax.random.binomial(key, trials.astype(wide), p.astype(wide))

    def can_produce(self, y: Any) -> Any:
        return super().can_produce(y) & (y <= self.trials)

    def check_size(self) -> None:
        Density.check_size(self)
        require(self.trials % 1 == 0, "trials must be whole numbers")

    def most(self) -> Array:
        return self.trials

    def with_more(self, y: Array, events: ArrayLike) -> tuple[Self, Array]:
        """The events come with one more trial, so that half an event is half a failure too."""
        more = jnp.where(jnp.asarray(events) > 0, jnp.ones_like(y), 0.0)
        return changed(self, trials=self.trials + more), y + events

    def is_valid(self) -> Array:
        return jnp.all((self.trials >= 0) & (self.trials % 1 == 0))
