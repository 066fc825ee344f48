"""What a family of observation noise provides. The methods here are those of Gaussian noise."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ... import _linalg as la
from ..._gaussian import kalman
from ..._gaussian.form import Form
from ..._gaussian.kalman import Belief, Data, Observation, Update
from ..._pytree import record
from ..equation import Equation

Steps = Float[Array, "T m"]
Covariances = Float[Array, "T m m"]


class Signal(NamedTuple):
    """The smoothed mean and variance of H x + d, for each output at each step."""

    mean: Steps
    variance: Steps


GaussianSmoother = Callable[[Steps, Covariances], tuple[Any, Signal]]
"""The smoother for some observations, as if their noise were Gaussian with these covariances."""


@record
class Family:
    """Gaussian noise, and the base of the other families, whose parameters are their leaves.

    Another family keeps the belief Gaussian by approximating it. It is written in terms of the
    Gaussian update and smoother, so it needs nothing of the loops, the forms or the flat prior.
    """

    # If so, a linear model's results are exact, and the shortcuts and the closed form apply.
    is_gaussian: ClassVar[bool] = True
    # The columns that each output's update adds to a root, if the family `is_gaussian`.
    columns_per_output: ClassVar[int] = 0

    def for_model(self, outputs: int, dtype: la.DType) -> Self:
        """The family in a model's precision, once its parameters' shapes have been checked."""
        return self

    def for_loops(self, dtype: la.DType) -> Self:
        """The family as a `System` holds it."""
        return self

    def unknowns(self) -> tuple[str, ...]:
        """The parameters that are left for a fit to learn."""
        return ()

    def per_step(self) -> dict[str, Array]:
        """The fields that have an entry for each step. `update` gets only its own step's."""
        return {}

    def check_observations(self, y: Steps) -> None:
        """Refuse a concrete value that the family cannot produce."""

    def check_can_draw(self) -> None:
        """Refuse to forecast or simulate, if the family does not say enough for that."""

    def is_valid(self) -> ArrayLike:
        """Whether the parameters are legal, for when they are traced and so cannot raise."""
        return True

    def update(
        self, form: Form[Any], prior: Belief, line: Observation, data: Data, equation: Equation
    ) -> tuple[Belief, Update]:
        """The belief given one step's data, with that step's share of the likelihood.

        `line` is the step's linear map with Gaussian noise. It came from the `equation`, whose
        `cov` is this step's R as a matrix.
        """
        return kalman.update(form, prior, line, data)

    def smooth(
        self, smoother: GaussianSmoother, y: Steps, cov: Covariances, R: Covariances, weights: Any
    ) -> tuple[Any, Steps | None]:
        """The smoother's result for the Gaussian problem that best stands in for this one.

        `cov` is R plus the error of any linearisation. `weights` are those that `update` gave, and
        the smoother's own are returned.
        """
        return smoother(y, cov)[0], None

    def extra_covariance(self, R: Float[Array, "m m"]) -> Float[Array, "m m"]:
        """The covariance of the noise, less R."""
        return jnp.zeros_like(R)

    def sample(self, key: PRNGKeyArray, gaussian: Steps) -> Steps:
        """Draws of the noise, given draws from N(0, R)."""
        return gaussian

    def draw_outputs(self, key: PRNGKeyArray, signal: Steps) -> Steps:
        """Draws of the observations, given the signals with that noise added."""
        return signal


def gaussian_update(
    form: Form[Any],
    prior: Belief,
    line: Observation,
    data: Data,
    equation: Equation,
    added_cov: Float[Array, "m m"],
    log_correction: Float[Array, ""],
) -> tuple[Belief, Update]:
    """`kalman.update` as a stand-in for another family's, which passes on its own arguments.

    `added_cov` is added to the noise's covariance, and `log_correction` to the log-likelihood.
    """
    cov = line.noise.cov() + added_cov
    # The error of a linearisation may fill in the zeros of R.
    pattern = equation.cov_pattern if equation.function is None else la.Sparse.of(cov).pattern
    noise: Any = equation.factored(la.Sparse(cov, pattern))
    posterior, done = kalman.update(form, prior, line._replace(noise=noise), data)

    log_det = done.totals.log_det - 2 * log_correction  # The log-likelihood has -log_det / 2.
    stand_in = jnp.where(data.observed, data.y, jnp.nan), noise
    return posterior, done._replace(totals=done.totals._replace(log_det=log_det), stand_in=stand_in)
