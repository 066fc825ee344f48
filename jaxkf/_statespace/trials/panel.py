"""Many trials and their model, as plain arrays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._gaussian.noise import is_diagonal, noisy_entries
from ..._pytree import record, static
from ..families import Density
from ..system import System

Outputs = Float[Array, "groups T trials m"]
States = Float[Array, "groups T trials n"]


@record
class Trials:
    """A panel in groups that share their covariances: one group in all, or one for each trial.

    Gaussian trials share them if they have the same gaps, though they may end at different steps.

    Attributes:
        y: the observations, which may hold NaN.
        seen: ones where some trial of a group has an observation.
        is_running: ones up to each trial's last observation.
    """

    y: Outputs
    seen: Float[Array, "groups T 1 m"]
    is_running: Float[Array, "groups T trials 1"]
    is_one_group: bool = static()

    @staticmethod
    def of(panel: Float[Array, "series T m"], is_one_group: bool) -> "Trials":
        y = _grouped(panel, is_one_group)
        seen, steps = ~jnp.isnan(y), jnp.arange(y.shape[1], dtype=jnp.int32)[None, :, None, None]
        last = jnp.max(jnp.where(seen, steps, -1), axis=(1, 3), keepdims=True)
        in_any = seen.any(axis=2, keepdims=True)
        return Trials(y, in_any.astype(y.dtype), (steps <= last).astype(y.dtype), is_one_group)

    @staticmethod
    def have_same_gaps(is_missing: np.ndarray) -> bool:
        seen = ~is_missing
        is_running = np.logical_or.accumulate(seen[:, ::-1].sum(axis=2) > 0, axis=1)[:, ::-1]
        return np.array_equal(seen, is_running[:, :, None] & seen.any(axis=0))

    @property
    def steps(self) -> int:
        return self.y.shape[1]

    @property
    def running(self) -> Float[Array, "groups T 1 1"]:
        """How many trials have not yet ended."""
        return self.is_running.sum(axis=2, keepdims=True)

    @property
    def counts(self) -> Float[Array, " m"]:
        """How often each output is observed."""
        return jnp.sum(self.seen * self.running, axis=(0, 1, 2))

    def grouped(self, x: Array) -> Array:
        """An array by series and by step, with the axes of y. Either may have a length of one."""
        return _grouped(x, self.is_one_group)


def _grouped(x: Array, is_one_group: bool) -> Array:
    return x.swapaxes(0, 1)[None] if is_one_group else x[:, :, None]


class Parts(NamedTuple):
    """A model's arrays. In a panel, c, d and the mean get a first axis of series, or of one."""

    F: Float[Array, "n n"]
    Q: Float[Array, "n n"]
    c: Float[Array, "*series steps n"]
    H: Float[Array, "m n"]
    R: Float[Array, "m *m"]
    d: Float[Array, "*series steps m"]
    mean: Float[Array, "*series 1 n"]
    P: Float[Array, "n n"]
    family: Any


def is_possible(system: System, has_partial_rows: bool) -> bool:
    """Whether only the offsets of a system vary with time, and its noise has an information."""
    family, pattern = system.family, system.observation.cov_pattern
    if not system.has_matrices or system.switching is not None or system.initial.diffuse_states:
        return False
    if any(x.per_step().keys() - {"offset"} for x in system.equations):
        return False
    if isinstance(family, Density):
        return family.is_log_concave
    all_are_noisy = len(noisy_entries(pattern)) == system.outputs
    return family.is_gaussian and all_are_noisy and (is_diagonal(pattern) or not has_partial_rows)


def parts_of(system: System) -> Parts:
    """The arrays of one series' system."""
    transition, observation = system.equations
    c, d = (
        jnp.zeros((1, x.shape[0]), x.cov.dtype) if x.offset is None else jnp.atleast_2d(x.offset)
        for x in system.equations
    )
    R = jnp.asarray(observation.cov)
    if is_diagonal(observation.cov_pattern):
        R = jnp.diagonal(R) if R.ndim == 2 else jnp.broadcast_to(R, system.outputs)
    F, H, P = map(jnp.asarray, (transition.matrix, observation.matrix, system.initial.cov))
    if not system.initial.is_finite:  # A prior that is learned may yet turn out to be flat.
        P = jnp.where(jnp.any(system.initial.basis != 0), np.nan, P)
    mean = jnp.asarray(system.initial.mean)[None]
    return Parts(F, transition.full_cov(), c, H, R, d, mean, P, system.family)
