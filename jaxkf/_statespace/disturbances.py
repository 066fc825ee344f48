"""The smoothed disturbances of a linear model, standardised: its auxiliary residuals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import valid_or_nan
from .._inputs import Numbers, require
from .._precision import widening
from .._pytree import changed, record
from .._status import Status
from .dispatch import Method
from .equation import Equation
from .inference import problem_of
from .model import Model
from .summary import Summary, judged
from .system import Problem, checked


@record
class Disturbances:
    """Each noise term's mean given all the data, over that mean's standard deviation.

    Each is standard normal if the model is right, but neighbours are correlated. It is NaN where
    the data say nothing of the term.

    Attributes:
        observation: (T, m). A large one marks an outlier.
        state: (T, n). A large one in row t marks a break in that state between steps t and t + 1.
            A state without noise has the t statistic of such a break all the same.
        status: what went wrong, if anything.
    """

    observation: Float[Array, "T m"]
    state: Float[Array, "T n"]
    status: Status


@widening
def disturbances(model: Model, y: Numbers, *, form: str = "factored") -> Disturbances:
    """Find outliers and breaks (Harvey and Koopman, 1992), in a linear model with Gaussian noise.

    The arguments are those of `jaxkf.log_likelihood`.

    >>> y = np.repeat([0.0, 5.0], 10)
    >>> found = jaxkf.diagnostics.disturbances(jaxkf.LinearModel(1.0, 0.1, 1.0, 1.0), y)
    >>> print(np.nanargmax(found.state))  # the level jumps after this step
    9
    """
    model, y = checked(model, y)
    problem = problem_of(model, y, transition_count=len(y) - 1)
    require(
        problem.system.is_linear_gaussian,
        "model must be linear, with Gaussian noise; under Student-t noise, see smooth's weights",
    )
    *found, status = _disturbances(Method.of(form), problem)
    observation, state = running.trimmed(found, len(y))
    return Disturbances(observation, state, status)


@running.jit(static_argnums=0)
@la.full_precision
def _disturbances(method: Method, problem: Problem) -> tuple[Array, Array, Status]:
    """The score in a step's offset is r, and that in its noise's covariance is (r rᵀ - N) / 2."""
    system, y, valid = problem

    def parts(equation: Equation) -> dict[str, Array]:
        shape = len(y), equation.shape[0]
        offset = jnp.zeros((), y.dtype) if equation.offset is None else equation.offset
        cov = jnp.broadcast_to(equation.full_cov(), (*shape, shape[1]))
        return {"offset": jnp.broadcast_to(offset, shape), "cov": cov}

    def freed(equation: Equation, own: dict[str, Array]) -> Equation:
        known = np.array(equation.cov_pattern, object)
        np.fill_diagonal(known, None)
        return changed(equation, **own, cov_pattern=la.as_pattern(known))

    def log_likelihood(both: Any) -> tuple[Array, Summary]:
        transition, observation = map(freed, system.equations, both)
        per_step = changed(system, transition=transition, observation=observation)
        summary = method.tasks(per_step).likelihood(per_step, y)
        return summary.log_likelihood, summary

    def standardized(own: dict[str, Array], score: dict[str, Array]) -> Array:
        r, eye = score["offset"], jnp.eye(own["cov"].shape[-1], dtype=y.dtype)[None]
        N = r[:, :, None] * r[:, None, :] - 2 * score["cov"]
        Q = jnp.where(jnp.any(own["cov"] != 0, axis=2, keepdims=True), own["cov"], eye)
        Q = Q / jnp.max(abs(Q), axis=2, keepdims=True)
        variance = jnp.sum(Q @ N * Q, axis=2)  # The variance of the smoothed noise, Q r.
        # Where a diffuse start takes up all that the data say, only rounding is left.
        largest = jnp.max(variance, axis=0, keepdims=True)
        informed = variance > np.finfo(y.dtype).eps ** 0.7 * largest
        ratio = jnp.sum(Q * r[:, None, :], axis=2) / jnp.sqrt(jnp.where(informed, variance, 1.0))
        return jnp.where(informed, ratio, np.nan)

    both = tuple(map(parts, system.equations))
    scores, summary = jax.grad(log_likelihood, has_aux=True)(both)
    status, valid = judged(summary, y, valid)
    state, observation = (valid_or_nan(x, valid) for x in map(standardized, both, scores))
    return jnp.where(jnp.isnan(y), np.nan, observation), state, status
