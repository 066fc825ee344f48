"""The transition equation or the observation equation of a model, as the loops take either."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._gaussian.form import Form
from .._gaussian.kalman import Belief, LinearMap
from .._gaussian.noise import Noise, ObservationNoise, noise_of, observation_noise
from .._inputs import full_covariance
from .._linalg import Pattern, Sparse
from .._pytree import changed, record, static

Inputs = Any
"""A pytree of arrays that a nonlinear function takes beside the state, or None."""

Formula = Any
"""A pytree with the `intervals()` between steps, which gives F and Q as its `tables(intervals)`."""


@record
class Equation:
    """x -> matrix x + offset + N(0, cov); or a function of x, which is linearised at each step.

    Coefficients that vary with time have a leading axis of one entry a step. An offset that does
    may also have a last axis, for the columns of the mean.
    """

    cov: Array
    matrix: Any = None
    offset: Array | None = None
    function: Any = None  # A `Nonlinear` of `_nonlinear.linearize`, if there is no matrix.
    inputs: Inputs = None
    shape: tuple[int, int] = static(default=(0, 0))  # The size of the result, and that of x.
    matrix_pattern: Pattern = static(default=())  # The entries that are known while tracing.
    cov_pattern: Pattern = static(default=())
    is_observation: bool = static(default=False)
    may_be_noise_free: bool = static(default=False)  # Whether some output may have no noise.
    angles: tuple[int, ...] = static(default=())  # The entries of the result that are angles.

    def per_step(self) -> dict[str, Any]:
        """The fields that have an entry for each step."""
        ranks = {"matrix": 3, "cov": 3, "offset": 2}
        parts = {name: getattr(self, name) for name in ranks}
        found = {name: x for name, x in parts.items() if x is not None and x.ndim >= ranks[name]}
        return found if self.inputs is None else {**found, "inputs": self.inputs}

    def full_cov(self) -> Array:
        """The noise covariance as a matrix, or one for each step."""
        return jnp.asarray(full_covariance(self.cov, len(self.cov_pattern)))

    def factored(self, cov: Sparse) -> Noise | ObservationNoise:
        """A noise covariance for this equation, with the roots that the factored form needs."""
        if self.is_observation:
            return observation_noise(cov, self.may_be_noise_free)
        return noise_of(cov)

    def prepared(self) -> "Prepared":
        """Do once what a loop need not repeat."""
        varying, cov = set(self.per_step()), Sparse(self.full_cov(), self.cov_pattern)
        if self.function is not None:
            # This gives both triangles of a full covariance the same derivative.
            cov = changed(cov, value=(cov.value + cov.value.mT) / 2)
            parts = Coefficients(cov=cov, inputs=self.inputs)
        else:
            noise = jax.vmap(self.factored)(cov) if "cov" in varying else self.factored(cov)
            matrix = Sparse(jnp.asarray(self.matrix), self.matrix_pattern)
            parts = Coefficients(matrix, self.offset, cov, noise)
        varying |= {"noise"} if "cov" in varying else set()
        return Prepared(self, parts, Coefficients(**{x: getattr(parts, x) for x in varying}))


class Coefficients(NamedTuple):
    """Some or all of an equation's parts, ready for a loop. The others are None."""

    matrix: Any = None
    offset: Any = None
    cov: Any = None
    noise: Any = None  # This is `cov`, factored.
    inputs: Inputs = None


class Prepared(NamedTuple):
    """An equation with its parts. A loop passes each row of `per_step` to the methods, as `now`."""

    equation: Equation
    parts: Coefficients
    per_step: Coefficients

    def coefficients_at(self, now: Coefficients) -> Coefficients:
        """All the parts at one step."""
        return self.parts._replace(**{k: x for k, x in now._asdict().items() if x is not None})

    def linear(self, now: Coefficients) -> LinearMap[Any]:
        """The map of a linear equation at one step."""
        parts = self.coefficients_at(now)
        return LinearMap(parts.matrix, parts.offset, parts.noise)

    def linearized(self, form: Form[Any], belief: Belief, now: Coefficients) -> LinearMap[Any]:
        """The map at one step; for a function, the line that stands in for it at this belief."""
        function, angles = self.equation.function, self.equation.angles
        if function is None:
            line = self.linear(now)
            if not angles:
                return line
            value = wrapped(line.mean_of(belief.mean)[:, 0], angles)
            return line._replace(offset=value, centred=True)
        mean, P, parts = belief.mean[:, 0], form.matrix(belief.cov), self.coefficients_at(now)
        noise_cov, is_diffuse = parts.cov.dense(mean.dtype), belief.basis is not None
        matrix, value, cov = function.linearized(mean, P, noise_cov, parts.inputs, is_diffuse)
        cov = Sparse.of(cov) if function.adds_noise else Sparse(cov, parts.cov.pattern)
        noise = self.equation.factored(cov)
        return LinearMap(Sparse.of(matrix), wrapped(value, angles), noise, centred=True)  # type: ignore[type-var]


def first_allowed_mode(functions: list[Any], *modes: Any) -> Any:
    """The first of `jax.jacfwd` and `jax.jacrev`, as listed, that all of these functions allow."""
    for mode in modes:
        if all(function is None or function.allows(mode) for function in functions):
            return mode
    raise ValueError(
        "the model's transition and observation cannot be differentiated: a custom_vjp rule allows "
        "only reverse mode, and a while_loop only forward mode. Put the loop inside the rule, or "
        "use lax.scan"
    )


def wrapped(x: Array, angles: tuple[int, ...], near: Any = 0.0) -> Array:
    """A vector, or a stack of them, with the given entries turned to within π of `near`."""
    if not angles:
        return x
    chosen = np.isin(np.arange(x.shape[-1]), angles)
    turns = jax.lax.stop_gradient(jax.lax.round((x - near) * (0.5 / np.pi)))
    return jnp.where(chosen, x - jnp.where(jnp.isfinite(turns), turns, 0.0) * (2 * np.pi), x)
