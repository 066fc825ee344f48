"""What the filters return."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _running as running
from .._gaussian import Gaussian, shown_cov
from .._gaussian.moments import Moments, central_interval, checked_level
from .._inputs import Numbers, as_count
from .._precision import in_own_precision
from .._pytree import changed, record, transient
from .._status import Status, first_status
from .families import Density, Family
from .families.predictive import Predictive
from .families.student import as_gaussians


@record
class Estimates(Moments):
    """A mean (T, n) and a covariance (T, n, n) at each step, from `smooth` or `forecast`.

    Attributes:
        log_likelihood: that of the observations.
        status: what went wrong, if anything. With `Status.UNIDENTIFIED` the entries that the
            data leave open have infinite variance, and the others hold.
        weights: under Student-t noise, the factor by which `filter` or `smooth` divided each
            observation's noise variance, (T, m): about one, small for an outlier, and zero where
            y is missing. Otherwise None.
        probabilities: under a `SwitchingModel`, those of its regimes, (T, regimes). Otherwise None.
        cross_cov: if `smooth` was asked for it, Cov(x[t + 1], x[t] | y), (T - 1, n, n).
    """

    log_likelihood: Float[Array, ""]
    status: Status
    weights: Float[Array, "T m"] | None = dataclasses.field(default=None, kw_only=True)
    probabilities: Float[Array, "T regimes"] | None = dataclasses.field(default=None, kw_only=True)
    cross_cov: Float[Array, "T-1 n n"] | None = dataclasses.field(default=None, kw_only=True)

    # It holds the model and y, which as leaves would make a batch of forecasts many times larger.
    _draw: Callable[[PRNGKeyArray, int], Array] | None = transient(default=None, init=False)

    @property
    def ok(self) -> Array:
        """Whether all is well."""
        return self.status.ok

    @in_own_precision
    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count steps m"]:
        """Joint draws of a forecast's observations; NaN where its variance is not finite.

        Call it on what `forecast` returned. Under `jax.jit`, `jax.vmap` or `batch`, do so inside
        your function, since what comes out of those no longer holds the model.
        """
        if self._draw is None:
            raise ValueError(
                "sample needs the very result of forecast, and not one that has been pickled or "
                "has come out of jit, vmap or batch; call it inside the function that you give to "
                "those. For draws of the states use sample_paths"
            )
        return self._observed(key, self._draw(key, as_count("count", count, least=1)))

    def _observed(self, key: PRNGKeyArray, draws: Array) -> Array:
        # Heavy tails may have an infinite variance too, but then the status is OK.
        unknown = jnp.isnan(self.mean) | (jnp.isinf(self.std) & ~self.ok)
        return jnp.where(unknown[None], np.nan, draws)


@record
class FamilyForecast(Estimates):
    """A forecast on the scale of the data, whose intervals are quantiles of its distribution."""

    _predictive: Predictive = dataclasses.field(kw_only=True, repr=False)

    @staticmethod
    def of(signal: Estimates, family: Family, first: Array) -> Estimates:
        """The forecast under a family, given that of the signal from the `first` row on."""
        if not isinstance(family, Density):
            return signal
        steps, rows = len(signal.mean), family.per_step()
        rows = {name: jax.lax.dynamic_slice_in_dim(x, first, steps) for name, x in rows.items()}
        family = changed(family, **rows).spread(signal.mean.shape)
        predictive = Predictive(family, Moments(signal.mean, signal.cov))
        found = predictive.moments()
        overflows = signal.ok & ~jnp.all(jnp.isfinite(found.mean))
        status = first_status((overflows, Status.NOT_FINITE), otherwise=signal.status)
        return FamilyForecast(
            found.mean, found.cov, signal.log_likelihood, status, _predictive=predictive
        )

    @in_own_precision
    def interval(self, level: Numbers = 0.95) -> tuple[Array, Array]:
        """Ends between which, or on which, each output lies with at least this probability."""
        tail = (1 - checked_level(level, self.mean.dtype)) / 2
        return self._predictive.quantile(tail), self._predictive.quantile(1 - tail)

    @running.jit
    def _observed(self, key: PRNGKeyArray, draws: Array) -> Array:
        """Observations, given draws of their signals."""
        mean, sd = self._predictive.signal.mean[None], self._predictive.signal.std[None]
        # A signal that ran to infinity has had its variance cleared, so it is drawn at its mean.
        signals = jnp.where(jnp.isfinite(sd), jnp.where(sd == 0, mean, draws), np.nan)
        return self._predictive.family.draw_outputs(jax.random.fold_in(key, 4), signals)


@record
class MixtureForecast(Estimates):
    """A forecast over regimes or under Student-t noise, whose intervals are its quantiles.

    Its private fields have an axis of regimes after that of the steps. They are the moments that
    Gaussian noise would give and, if any regime's is Student-t, its squared scales and their `dof`.
    """

    _each: Moments = dataclasses.field(kw_only=True, repr=False)
    _scales: Array | None = dataclasses.field(default=None, kw_only=True, repr=False)
    _dof: Array | None = dataclasses.field(default=None, kw_only=True, repr=False)

    @in_own_precision
    def interval(self, level: Numbers = 0.95) -> tuple[Array, Array]:
        return self._ends((1 - checked_level(level, self.mean.dtype)) / 2)

    @running.jit
    def _ends(self, tail: Array) -> tuple[Array, Array]:
        means, sds, probabilities = self._each.mean.mT, self._each.std.mT, self.probabilities
        weights = jnp.ones_like(means) if probabilities is None else probabilities[..., None, :]
        if self._scales is not None and self._dof is not None:
            parts = jnp.vectorize(as_gaussians, signature="(),(),()->(k),(k)")
            variances = self._each.cov.diagonal(0, -2, -1)
            shares, sds = parts(variances.mT, self._scales.mT, self._dof.mT)
            weights, means, sds = (
                jnp.broadcast_to(x, sds.shape).reshape(*means.shape[:-1], -1)
                for x in (weights[..., None] * shares, means[..., None], sds)
            )
        return central_interval(weights, means, sds, tail)


@record
class Filtered(Estimates):
    """The state at each step given the observations up to it, from `filter`.

    Attributes:
        predicted: the state at each step given the earlier observations.
        expected: the observation at each step given the earlier ones.
        innovations: the observations less their expected values; NaN where missing.
        standardized_innovations: the innovations whitened, output by output; independent and
            standard normal if the model is right. NaN where an output is missing, has zero
            variance, or goes to fixing a flat prior.
        log_likelihoods: each step's share of `log_likelihood`.
        last: the final state, from which `predict` carries on.
    """

    predicted: Moments
    expected: Moments
    innovations: Float[Array, "T m"]
    standardized_innovations: Float[Array, "T m"]
    log_likelihoods: Float[Array, " T"]
    last: Gaussian


def as_unknown(outputs: Any, is_blind: Array | None, first: int = 0) -> Any:
    """The moments of the outputs from some step on, with the infinite variances of R put back."""
    if is_blind is None:
        return outputs
    rows = is_blind if len(is_blind) == 1 else is_blind[first : first + len(outputs.cov)]
    return changed(outputs, cov=shown_cov(outputs.cov, rows))
