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

# Each of these steps moves an eigenvalue half as far again from one half, towards zero or one.
_PURIFYING_STEPS = 30


def given_origin(
    parts: Marginals,
    roots: Float[Array, "regimes n k"],
    shares: Float[Array, " regimes"],
    smoothed: Marginals,
    angles: Angles,
) -> tuple[Marginals, Float[Array, " regimes"]]:
    """For each part of a prediction, the smoothed state, and its log-likelihood but for a constant.

    All is in coordinates in which the whole prediction is N(0, I), and the smoothed state N(u, A).
    At a distance z from u, the log-likelihood is then u z - z Λ z / 2, with Λ = A⁻¹ - I. Values
    come from the `roots` of the parts, whose covariances may have lost their narrow directions.
    """
    whole, dtype = collapsed(parts, shares, angles), shares.dtype
    offsets = wrapped(parts.mean - whole.mean[None], angles)
    columns = jnp.concatenate([roots, offsets[:, :, None]], axis=2)
    columns = jnp.concatenate(list(columns * la.safe_sqrt(shares)[:, None, None]), axis=1)
    root = lower_root(columns, len(whole.mean), whole.mean)
    root = la.straight_through(root, la.cholesky(whole.cov))
    eye = jnp.eye(len(root), dtype=dtype)
    whiten = la.solve_lower(root, eye)
    u, A = whiten @ wrapped(smoothed.mean - whole.mean, angles), whiten @ smoothed.cov @ whiten.T
    # A smoothed mixture may be wider than its prediction, which no Gaussian likelihood can give.
    # Every part keeps that excess as it is.
    A = A - _beyond_identity(la.symmetrized(A))
    reach = root @ A

    def of_part(offset: Array, cov: Array, own_root: Array) -> tuple[Marginals, Array]:
        S = la.straight_through(
            (whiten @ own_root) @ (whiten @ own_root).T, whiten @ cov @ whiten.T
        )
        S, centre = S + la.rounding(dtype) * eye, whiten @ offset
        # B is A (I + Λ S), which stays finite where the state is known exactly.
        B = A + (eye - A) @ S
        inverse, z = la.solve(B, eye), centre - u
        log_det = jnp.sum(jnp.log(la.diagonal(la.triangularize(B, len(B))[0])))
        slope, pull = inverse @ (A @ u), inverse @ (z - A @ z)
        height = z @ slope + (u @ S @ slope - z @ pull - log_det) / 2
        # These are changes to the smoothed moments, which vanish if the parts are alike.
        mean = smoothed.mean + reach @ (inverse.T @ (centre + (S - eye) @ u))
        cov = smoothed.cov + reach @ inverse.T @ (S - eye) @ reach.T
        return Marginals(mean, la.symmetrized(cov), smoothed.unknown), height

    return jax.vmap(of_part)(offsets, parts.cov, roots)


def lower_root(columns: Float[Array, "rows k"], size: int, mean: Float[Array, " size"]) -> Array:
    """The first `size` columns of the Cholesky factor of columns columnsᵀ, without a derivative.

    A column is zero where all that is left of a variance is its own rounding, or that of the mean.
    """
    first, rest = jnp.split(jax.lax.stop_gradient(columns), [size])
    floor = la.rounding(first.dtype) ** 2 * (jnp.sum(first**2, axis=1) + (mean / 16) ** 2)
    # The triangle comes out as an upper one, so the order is reversed before and after.
    found = la.triangularize(jnp.concatenate([first[::-1], rest]), size, floor[::-1])[0][:, ::-1]
    return jnp.concatenate([found[:size][::-1], found[size:]])


def _beyond_identity(A: Square) -> Square:
    """A - I in the directions in which A exceeds one, and zero in the others.

    The projection on those comes from products alone (McWeeny, 1960), so it has derivatives at
    equal eigenvalues, and keeps small entries accurate.
    """
    eye = jnp.eye(len(A), dtype=A.dtype)

    def purified(P: Square, _: None) -> tuple[Square, None]:
        return P @ P @ (3 * eye - 2 * P), None

    projection = jax.lax.scan(purified, A @ la.solve(eye + A, eye), length=_PURIFYING_STEPS)[0]
    return projection @ (A - eye) @ projection.T
