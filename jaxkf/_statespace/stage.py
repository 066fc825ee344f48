"""Half of a model, its transition or its observation, in the one shape that the loops take."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._belief import Belief, Map, Noise, covariance, leading, noise_of
from .._inputs import full_covariance
from .._pytree import record, static


@record
class Stage:
    """x -> matrix x + offset + noise, or a function of x that is made linear at each step.

    Parts that vary have a leading axis of one entry a step.
    """

    cov: Array
    matrix: Array | None = None
    offset: Array | None = None
    function: Any = None
    inputs: Any = None
    shape: tuple[int, int] = static(default=(0, 0))
    matrix_pattern: Any = static(default=None)
    cov_pattern: Any = static(default=None)
    may_be_exact: bool = static(default=False)
    angles: tuple[int, ...] = static(default=())

    def varying(self) -> dict[str, Any]:
        """The parts that have an entry for each step."""
        ranks = {"matrix": 3, "cov": 3, "offset": 2}
        parts = {name: getattr(self, name) for name in ranks}
        found = {k: v for k, v in parts.items() if v is not None and v.ndim == ranks[k]}
        return found if self.inputs is None else {**found, "inputs": self.inputs}

    def spelled(self, name: str, x: Any, entries: bool, per_step: bool = False) -> Any:
        """One of the parts, as a matrix in the spelling that a loop uses."""
        if name == "cov":
            size = len(self.cov_pattern)
            if not entries:
                return full_covariance(x, size)
            if x.ndim < 2:
                return np.where(np.array(self.cov_pattern, object) == 0, 0.0, la.to_entries(x))
            return la.to_entries(x, self.cov_pattern, per_step=per_step)
        if not entries or name == "inputs":
            return x
        return la.to_entries(
            x, self.matrix_pattern if name == "matrix" else None, per_step=per_step
        )

    def noise(self, cov: la.Matrix) -> Noise:
        """A covariance with its root, less the columns that are known to be zero."""
        noise = noise_of(cov, self.cov.dtype, may_be_exact=self.may_be_exact)
        if la.is_entries(cov) or self.function is not None:
            return noise
        columns = [j for j, row in enumerate(self.cov_pattern) if row[j] is None]
        return noise if len(columns) == len(cov) else noise._replace(root=noise.root[:, columns])


def prepare(stage: Stage, entries: bool) -> tuple[Callable[[Belief, Any], Map], Any]:
    """Do once what a loop need not repeat.

    Returns a function from a belief and one step's parts to that step's map, and the parts
    that vary.
    """
    varying = {k: stage.spelled(k, v, entries, True) for k, v in stage.varying().items()}
    parts = {name: getattr(stage, name) for name in ("matrix", "cov", "offset")}
    fixed = {
        name: stage.spelled(name, part, entries)
        for name, part in parts.items()
        if part is not None and name not in varying
    }
    if "cov" in fixed and stage.function is None:
        fixed["noise"] = stage.noise(fixed.pop("cov"))
    la.evaluate(fixed)
    fixed["dense"] = stage.matrix
    if "matrix" in varying:
        varying["dense"] = stage.matrix

    def local(belief: Belief, now: Any) -> Map:
        part = {**fixed, **now}
        state = leading(belief, stage.shape[1])
        if stage.function is not None:
            matrix, mean, cov = stage.function.linearized(
                state.mean, covariance(state), part["cov"], part.get("inputs"), bool(belief.flat)
            )
            dense = la.to_dense(matrix, stage.cov.dtype) if belief.flat else stage.cov
            return Map(matrix, wrapped(mean, stage.angles), stage.noise(cov), dense)
        mean = part["matrix"] @ state.mean
        mean = mean + part["offset"] if "offset" in part else mean
        noise = part["noise"] if "noise" in part else stage.noise(part["cov"])
        return Map(part["matrix"], wrapped(mean, stage.angles), noise, part["dense"])

    return local, varying


def at_step(stage: Stage, belief: Belief, step: Any) -> Map:
    """The dense map of a single step."""
    local, varying = prepare(stage, entries=False)
    return local(belief, jax.tree.map(lambda x: jnp.asarray(x)[step], varying))


def wrapped(x: la.Matrix, angles: tuple[int, ...], near: la.Matrix = 0.0) -> la.Matrix:
    """A vector, or a stack of them, with the given entries turned to within π of `near`."""
    if not angles:
        return x
    chosen = np.isin(np.arange(x.shape[-1]), angles)
    turns = la.frozen(la.nearest((x - near) * (0.5 / np.pi)))
    return la.where(chosen, x - la.where(la.is_finite(turns), turns, 0.0) * (2 * np.pi), x)
