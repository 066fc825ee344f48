"""The linear model that a nonlinear filter went by, whose smoother is the nonlinear one's."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ... import _linalg as la
from ..._gaussian import covariance_pattern
from ..._pytree import changed
from ..diffuse.estimate import summary_of
from ..diffuse.hold import with_hold
from ..equation import Equation, wrapped
from ..families import Density, Family
from ..summary import Summary
from ..system import System
from . import forward
from .sequential import Sequential


class Linearized(NamedTuple):
    """A linear Gaussian `system` and its observations `y`, for the states less an `origin`."""

    summary: Summary  # The nonlinear filter gave this.
    origin: ArrayLike
    system: System
    y: Float[Array, "T m"]
    weights: Float[Array, "T m"] | None  # The family gave the observations these.


def along_the_filter(passes: Sequential, given: System, y: Float[Array, "T m"]) -> Linearized:
    """The system for the deviations from the predicted states, which observes the innovations.

    A system that has matrices already is its own linear one.
    """
    gaussian, diagonal = changed(given, family=Family()), covariance_pattern(1.0, given.outputs)
    if given.has_matrices:
        found = passes.filter(with_hold(given, y), y, ())
        return Linearized(summary_of(found.totals), 0.0, gaussian, y, found.by_step.weights)

    def report(step: forward.Step) -> tuple[Array, Array, Equation, Equation, Array | None]:
        mean, f, h = step.predicted.mean, step.transition, step.observation
        y, noise = step.data.y, h.noise
        if isinstance(given.family, Density) and step.update.stand_in is not None:
            y, noise = step.update.stand_in
        innovation = y - h.mean_of(mean)[:, 0]
        # A state that was held did not move to where the transition would have taken it.
        not_moved = f.mean_of(step.filtered.mean)[:, 0] - step.following.mean[:, 0]
        offset = wrapped(not_moved, given.transition.angles) - f.matrix @ step.correction[:, 0]
        transition = _linear(given.transition, f.matrix, f.noise.cov, offset)
        R = noise.correlated.cov if noise.correlated else la.Sparse(noise.cov(), diagonal)
        observation = _linear(given.observation, h.matrix, R, None)
        return mean[:, 0], innovation, transition, observation, step.update.weights

    result = passes.run_forward(forward.Forward(passes.form, with_hold(given, y)), y, report)
    origin, innovation, transition, observation, weights = result.reports
    initial = changed(given.initial, mean=jnp.zeros_like(given.initial.mean))
    system = changed(gaussian, initial=initial, transition=transition, observation=observation)
    return Linearized(summary_of(result.totals), origin, system, innovation, weights)


def _linear(old: Equation, matrix: la.Sparse, cov: la.Sparse, offset: Array | None) -> Equation:
    """An equation with this linear map in place of its function and its angles."""
    linear = changed(old, function=None, inputs=None, angles=(), offset=offset)
    linear = changed(linear, matrix=matrix.value, matrix_pattern=matrix.pattern)
    return changed(linear, cov=cov.value, cov_pattern=cov.pattern)
