"""What the filters return."""

import dataclasses

from jaxtyping import Array, Float

from .._gaussian import Gaussian
from .._gaussian.moments import Moments
from .._pytree import record
from .._status import Status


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
    """

    log_likelihood: Float[Array, ""]
    status: Status
    weights: Float[Array, "T m"] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def ok(self) -> Array:
        """Whether all is well."""
        return self.status.ok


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
