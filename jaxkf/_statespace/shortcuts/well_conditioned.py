"""Spare a large model its QR at every step, if its likelihood is sure to need no root.

Rounding in the covariance form acts as a small change to Q and to R: ε times the sizes of the terms
that make up F P Fᵀ and H P Hᵀ. Where each state and each output has noise of its own that is not
small beside those terms, the change is too slight to matter, and the two forms give one answer.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ... import _linalg as la
from ..._gaussian.noise import is_diagonal, noisy_entries
from ..system import System

# With at least this share of noise, rounding in float64 changes Q and R by about 1e-12 at most.
_MIN_SHARE_OF_NOISE = 1e-4


def is_possible(system: System) -> bool:
    """Whether a constant linear system may be such a one, for all that is known while tracing."""
    all_have_noise = len(noisy_entries(system.transition.cov_pattern)) == system.states
    return (
        all_have_noise and system.initial.is_finite and is_diagonal(system.observation.cov_pattern)
    )


@la.full_precision
def needs_root(system: System, steps: int) -> Bool[Array, ""]:
    """Whether some noise may be lost to rounding within these steps, whichever are observed."""
    largest = _largest_variances(system, steps)
    keeps_noise = jnp.asarray(True)
    for equation in system.equations:
        noise = equation.full_cov()
        diagonal = is_diagonal(equation.cov_pattern)
        own = la.diagonal(noise) if diagonal else la.variances_given_others(noise)
        terms = (equation.matrix * equation.matrix) @ largest
        keeps_noise &= jnp.all(own > _MIN_SHARE_OF_NOISE * terms)
    return ~keeps_noise


def _largest_variances(system: System, steps: int) -> Float[Array, " n"]:
    """The diagonal of Σ Fᵏ (P₀ + Q) Fᵏᵀ, which exceeds every P even if nothing is observed."""

    def doubled(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, total = carry
        return (power @ power, total + power @ total @ power.T), None

    first = system.transition.matrix, system.initial.cov + system.transition.full_cov()
    (_, total), _ = jax.lax.scan(doubled, first, length=steps.bit_length())
    return la.diagonal(total)
