"""The exact diffuse filter of Koopman and Durbin (2000), for states of which nothing is known.

A belief is x = mean + (a finite Gaussian) + B δ, where δ has infinite variance. B, the *basis*,
stands for their P∞ = B Bᵀ. An output that depends on δ is a *diffuse* one: it fixes one direction
of δ, and B loses a column. Once B is zero, the ordinary filter goes on alone.

This loses digits if the first observations barely tell δ's directions apart. So the whole series
of a linear model goes to `_statespace.diffuse` instead, unless it is known that they do.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._linalg import DType
from .._running import as_written, only_if
from .form import Cov, Form, Gain

Basis = Float[Array, "n k"]


class DiffuseGain(NamedTuple):
    """The diffuse part of the update for one output; or with a leading axis, for each of many."""

    S: Float[Array, " *outputs"]  # S∞ = h P∞ hᵀ, which is zero for an ordinary output.
    K: Float[Array, "*outputs n"]  # K∞ = P∞ hᵀ / S∞.
    # S∞ over what it would be if none of its terms cancelled. A small ratio costs digits.
    conditioning: Float[Array, " *outputs"] | None


def cancellation_margin(dtype: DType) -> float:
    """How small a sum must be, beside its terms, to count as an exact zero.

    Whether an output depends on δ is a yes or no, so rounding must not pass for a signal. The
    margin is wide because errors build up over the diffuse steps.
    """
    return 2e-5 if dtype == np.float32 else 1e-11


def least_conditioning(form: Form[Any]) -> float:
    """Below this `conditioning`, a form loses the digits that matter."""
    return max(1e3 * form.rounding, (500 * cancellation_margin(form.dtype)) ** 2)


def without_cancellation(x: Array, terms: Array) -> Array:
    """Sums with exact zeros where their terms, whose sizes add up to `terms`, cancel."""
    return la.zeroed(jnp.abs(x) <= cancellation_margin(x.dtype) * terms, x)


def exact_product(A: Array, B: Array) -> Array:
    """A B, with exact zeros where the terms cancel."""
    return without_cancellation(A @ B, jnp.abs(A) @ jnp.abs(B))


def is_diffuse(basis: Float[Array, "*steps n k"]) -> Bool[Array, "*steps n"]:
    """For each entry of the state, whether it depends on δ, so that its variance is infinite."""
    return jnp.any(basis != 0, axis=-1)


def predict(basis: Basis, F: la.Sparse) -> Basis:
    """F B."""
    matrix, zeros = F.dense(basis.dtype), jnp.zeros_like(basis)
    with as_written():
        return only_if(basis != 0, lambda: exact_product(matrix, basis), lambda: zeros)


def update(
    basis: Basis, H: Float[Array, "m n"], observed: Bool[Array, " m"]
) -> tuple[Basis, DiffuseGain]:
    """Let each observed output in turn fix the direction of δ that it depends on, if any."""
    no_noise = jnp.zeros((), basis.dtype)

    def one_output(basis: Basis, i: Any) -> tuple[Basis, DiffuseGain]:
        hB = jnp.where(observed[i], exact_product(H[i], basis), 0.0)
        S = hB @ hB
        K = basis @ hB * la.inverse_where(S > 0, S)
        uncancelled = jax.lax.stop_gradient(jnp.sum((abs(H[i]) @ abs(basis)) ** 2))
        conditioning = jax.lax.stop_gradient(S) * la.inverse_where(uncancelled > 0, uncancelled)
        # B is a root of P∞, and is updated as the factored form's is by an output without noise.
        _, rest, theta = la.annihilate(no_noise, hB, basis)
        terms = abs(basis) + jnp.outer(abs(basis) @ abs(theta.left), abs(theta.right))
        return without_cancellation(rest, terms), DiffuseGain(S, K, conditioning)

    ordinary = DiffuseGain(jnp.zeros_like(H[:, 0]), jnp.zeros_like(H), jnp.zeros_like(H[:, 0]))
    with as_written():
        return only_if(
            basis != 0,
            lambda: la.over_indices(one_output, basis, len(H)),
            lambda: (basis, ordinary),
        )


def amended(form: Form[Cov], P: Cov, gain: Gain, diffuse: DiffuseGain) -> tuple[Cov, Gain]:
    """The result of an ordinary update of the finite P, amended if the output is a diffuse one.

    A diffuse step must use the gain K∞, not the optimal gain K of the finite part. That adds
    (K∞ - K) S (K∞ - K)ᵀ to the finite covariance (Durbin and Koopman, 2012, section 5.2).
    """
    applies, had_gain = diffuse.S > 0, gain.precision > 0
    P = form.add_rank_one(P, diffuse.K - gain.K, jnp.where(applies & had_gain, gain.S, 0.0))
    # The innovation has an infinite variance, and so no precision.
    return P, Gain(
        jnp.where(applies, diffuse.K, gain.K), gain.S, jnp.where(applies, 0.0, gain.precision)
    )
