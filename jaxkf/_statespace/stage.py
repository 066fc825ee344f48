"""Half of a model, its transition or its observation, in the one shape that the loops take."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._gaussian import kalman
from .._gaussian.form import Form
from .._gaussian.kalman import Belief, Map
from .._gaussian.noise import noise_of, sensor_noise, total
from .._inputs import full_covariance
from .._linalg import Sparse
from .._pytree import record, static


@record
class Stage:
    """x -> matrix x + offset + noise, or a function of x that is made linear at each step.

    Parts that vary have a leading axis of one entry a step.
    """

    cov: Array
    matrix: Any = None  # an array, unless there is a function
    offset: Array | None = None
    function: Any = None
    inputs: Any = None
    dof: Any = None  # the degrees of freedom of Student-t noise, whose scale `cov` is
    shape: tuple[int, int] = static(default=(0, 0))
    matrix_pattern: Any = static(default=None)
    cov_pattern: Any = static(default=None)
    is_sensor: bool = static(default=False)
    may_be_exact: bool = static(default=False)
    angles: tuple[int, ...] = static(default=())

    def varying(self) -> dict[str, Any]:
        """The parts that have an entry for each step."""
        ranks = {"matrix": 3, "cov": 3, "offset": 2}
        parts = {name: getattr(self, name) for name in ranks}
        found = {k: v for k, v in parts.items() if v is not None and v.ndim == ranks[k]}
        return found if self.inputs is None else {**found, "inputs": self.inputs}

    def full_cov(self) -> Array:
        """The noise covariance as a matrix, or one for each step."""
        return jnp.asarray(full_covariance(self.cov, len(self.cov_pattern)))

    def noise(self, cov: Sparse) -> Any:
        """A covariance, factored."""
        if self.is_sensor:
            return sensor_noise(cov, self.cov.dtype, self.may_be_exact)
        return noise_of(cov, self.cov.dtype)

    def prepared(self) -> "Prepared":
        """Do once what a loop need not repeat."""
        varying, cov = self.varying(), Sparse(self.full_cov(), self.cov_pattern)
        if self.function is not None:
            parts = {"cov": cov, "inputs": self.inputs}
        else:
            noise = (jax.vmap(self.noise) if "cov" in varying else self.noise)(cov)
            matrix = Sparse(jnp.asarray(self.matrix), self.matrix_pattern)
            parts = {"matrix": matrix, "offset": self.offset, "cov": noise}
        return Prepared(self, parts, {name: parts[name] for name in varying})


class Prepared(NamedTuple):
    """A stage's parts, and those among them of which a loop must pass the rows to `at`."""

    stage: Stage
    parts: dict[str, Any]
    varying: dict[str, Any]

    def scale(self, now: dict[str, Any]) -> Array:
        """The `cov` of an observation at one step, as a whole matrix."""
        cov, like = (self.parts | now)["cov"], jnp.zeros((), self.stage.cov.dtype)
        return cov.dense(like.dtype) if isinstance(cov, Sparse) else total(cov, like)

    def linear(self, now: dict[str, Any]) -> Map:
        """The map of a linear stage at one step."""
        parts = self.parts | now
        return Map(parts["matrix"], parts["offset"], parts["cov"])

    def at(self, form: Form, belief: Belief, now: dict[str, Any]) -> Map:
        """The map at one step; for a function, the line that stands in for it at this belief."""
        stage, parts = self.stage, self.parts | now
        if stage.function is None:
            line = self.linear(now)
            if not stage.angles:
                return line
            value = wrapped(kalman.image(line, belief.mean)[:, 0], stage.angles)
            return line._replace(offset=value, centred=True)
        mean, flat = belief.mean[:, 0], belief.basis is not None
        matrix, value, cov = stage.function.linearized(
            mean, form.matrix(belief.cov), parts["cov"].like(mean), parts["inputs"], flat
        )
        noise = stage.noise(Sparse.of(cov))
        return Map(Sparse.of(matrix), wrapped(value, stage.angles), noise, centred=True)


def first_mode(functions: list[Any], *modes: Any) -> Any:
    """The first of `jax.jacfwd` and `jax.jacrev`, as listed, that all of these functions allow."""
    for mode in modes:
        if all(function is None or function.allows(mode) for function in functions):
            return mode
    raise ValueError(
        "the model's transition and observation cannot be differentiated: a custom_vjp rule allows "
        "only reverse mode, and a while_loop only forward mode. Put the loop inside the rule, or "
        "use lax.scan"
    )


def wrapped(x: la.Matrix, angles: tuple[int, ...], near: la.Matrix = 0.0) -> la.Matrix:
    """A vector, or a stack of them, with the given entries turned to within π of `near`."""
    if not angles:
        return x
    chosen = np.isin(np.arange(x.shape[-1]), angles)
    turns = la.frozen(la.nearest((x - near) * (0.5 / np.pi)))
    return la.where(chosen, x - la.where(la.is_finite(turns), turns, 0.0) * (2 * np.pi), x)
