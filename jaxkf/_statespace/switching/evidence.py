"""What the later observations say of a state, passed on to each regime that may have led to it.

A regime's smoothed Gaussian over its predicted one is their likelihood (Lopez and Danès, 2017). The
prediction was a mixture, with a part for each earlier regime. Bayes' rule with that likelihood
gives each part a smoothed Gaussian and a weight of its own.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import _linalg as la
from ..equation import wrapped
from ..summary import Marginals
from .mixture import Angles, collapsed

Square = Float[Array, "n n"]


def given_origin(
    parts: Marginals, shares: Float[Array, " regimes"], smoothed: Marginals, angles: Angles
) -> tuple[Marginals, Float[Array, " regimes"]]:
    """For each part of a prediction, the smoothed state, and its log-likelihood but for a constant.

    All is in coordinates in which the whole prediction is N(0, I), and the smoothed state N(u, A).
    At a distance z from u, the log-likelihood is then u z - z Λ z / 2, with Λ = A⁻¹ - I.
    """
    whole, dtype = collapsed(parts, shares, angles), shares.dtype
    eye, root = jnp.eye(len(whole.cov), dtype=dtype), la.cholesky(whole.cov, dtype)
    whiten = la.solve_lower(root, eye)
    u, A = whiten @ wrapped(smoothed.mean - whole.mean, angles), whiten @ smoothed.cov @ whiten.T
    # A smoothed mixture may be wider than its prediction, which no Gaussian likelihood can give.
    A = A - _positive_part(la.symmetrized(A) - eye)

    def of_part(mean: Array, cov: Array) -> tuple[Marginals, Array]:
        z = whiten @ wrapped(mean - smoothed.mean, angles)
        S = whiten @ cov @ whiten.T + la.rounding(dtype) * eye
        # B is A (I + Λ S), which stays finite where the state is known exactly.
        B = A + (eye - A) @ S
        kept, precision = jnp.split(la.solve(B, jnp.concatenate([A, eye - A], axis=1)), 2, axis=1)
        slope, pull = kept @ u, precision @ z
        height = z @ slope + (u @ S @ slope - z @ pull - jnp.linalg.slogdet(B)[1]) / 2
        mean = smoothed.mean + root @ (z + S @ (slope - pull))
        return Marginals(mean, la.symmetrized(root @ S @ kept @ root.T), smoothed.unknown), height

    return jax.vmap(of_part)(parts.mean, parts.cov)


@jax.custom_jvp
def _positive_part(symmetric: Square) -> Square:
    """The matrix with zeros for its negative eigenvalues."""
    values, vectors = jnp.linalg.eigh(symmetric)
    return vectors * jnp.maximum(values, 0)[None] @ vectors.T


@_positive_part.defjvp
def _positive_part_jvp(args: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    """Daleckii and Krein's formula, which holds for equal eigenvalues as JAX's own does not."""
    values, vectors = jnp.linalg.eigh(la.stop_gradient(args[0]))
    above, size = (x[:, None] + x[None] for x in (jnp.maximum(values, 0), abs(values)))
    change = above * la.inverse_where(size > 0, size) * (vectors.T @ tangents[0] @ vectors)
    return _positive_part(args[0]), vectors @ change @ vectors.T
