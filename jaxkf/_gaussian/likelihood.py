"""The log-likelihood, as sums over the innovations (Durbin and Koopman, 2012, section 7.2)."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import DType
from .diffuse import DiffuseGain, least_conditioning
from .form import Form, Gain, Output


class Totals(NamedTuple):
    """Sums over outputs, of which each that is observed is one of three kinds.

    An *ordinary* one has an innovation v ~ N(0, S). A *diffuse* one fixes a direction of a flat
    prior. A *deterministic* one has no variance, since what came before fixes it exactly.
    """

    log_det: Array  # The sum of log S over the ordinary outputs, and of log S∞ over the diffuse.
    squares: Array  # The sum of v² / S over the ordinary ones.
    ordinary: Array  # This and the rest are counts.
    diffuse: Array
    deterministic: Array
    contradictions: Array  # The deterministic ones that differed from their prediction.
    ill_conditioned: Array  # The diffuse ones that barely depended on the direction they fixed.

    @staticmethod
    def zero(dtype: DType) -> "Totals":
        """The sums over no outputs."""
        return Totals(*[jnp.zeros((), dtype)] * len(Totals._fields))

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*(a + b for a, b in zip(self, other, strict=True)))

    def log_likelihood(self) -> Array:
        constant = (self.ordinary + self.diffuse) * math.log(2 * math.pi)
        value = (self.log_det + self.squares + constant) * -0.5
        return jnp.where(self.contradictions > 0, -math.inf, value)

    def typical_error(self) -> Array:
        """The innovations' geometric mean size: as the model expects it, or as it is if larger.

        It is infinite if some outputs were deterministic, since it leaves those out.
        """
        expected = jnp.exp(self.log_det / (2 * (self.ordinary + self.diffuse)))
        excess = jnp.sqrt(jnp.fmax(self.squares / self.ordinary, 1))
        return jnp.where(self.deterministic > 0, math.inf, expected * excess)


def totals_of(
    form: Form[Any],
    outputs: Output,
    gain: Gain,
    diffuse_gain: DiffuseGain | None,
    v: Float[Array, " m"],
    size_of_y: Float[Array, " m"],
) -> Totals:
    """The sums for one step. Each argument has an entry for each output."""
    diffuse = ill_conditioned = jnp.zeros(v.shape, bool)
    variance = gain.S
    if diffuse_gain is not None:
        diffuse = diffuse_gain.S > 0
        variance = jnp.where(diffuse, diffuse_gain.S, gain.S)
        if diffuse_gain.conditioning is not None:
            ill_conditioned = diffuse & (diffuse_gain.conditioning < least_conditioning(form))
    ordinary = outputs.informs(gain.S) & ~diffuse
    deterministic = outputs.observed & ~(ordinary | diffuse)
    # Rounding builds up in a model without noise. A wider margin would hide errors far from zero.
    eps = float(np.finfo(v.dtype).eps)
    tolerance = size_of_y * min(eps**0.5, 1e5 * eps)

    def count(flags: Array) -> Array:
        return jnp.sum(flags.astype(v.dtype))

    return Totals(
        log_det=jnp.sum(jnp.log(jnp.where(ordinary | diffuse, variance, 1))),
        squares=jnp.sum(v * gain.precision * v),
        ordinary=count(ordinary),
        diffuse=count(diffuse),
        deterministic=count(deterministic),
        contradictions=count(deterministic & (abs(v) > tolerance)),
        ill_conditioned=count(ill_conditioned),
    )
