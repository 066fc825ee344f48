"""The smoother: Rauch, Tung and Striebel's step for each pair of regimes in a row.

Where the regimes carry no state from one step to the next it is Kim's (1994), and exact. Elsewhere
his would drift from the data, so each pair is also weighed and moved by the later observations.
Their likelihood is a regime's smoothed Gaussian over its predicted one (Lopez and Danès, 2017). The
prediction was a mixture, with a part for each earlier regime. Bayes' rule with that likelihood
gives each part a smoothed Gaussian and a weight of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian.diffuse import cancellation_margin, is_diffuse
from ..equation import wrapped
from ..summary import Marginals
from .mixture import LOG_ZERO, Angles, Pairs, Regimes, collapsed, log_of

# Each of these steps moves an eigenvalue half as far again from one half, towards zero or one.
_PURIFYING_STEPS = 30


class Line(NamedTuple):
    """A regime's transition as the filter took it: x goes to value + F (x - origin) + N(0, Q)."""

    origin: Float[Array, " n"]
    value: Float[Array, " n"]
    F: Float[Array, "n n"]
    Q: Float[Array, "n n"]
    noise_root: Float[Array, "n n"]

    def moved(self, own: Marginals, angles: Angles) -> Marginals:
        mean = self.value + self.F @ wrapped(own.mean - self.origin, angles)
        return Marginals(mean, self.F @ own.cov @ self.F.T + self.Q, None)

    def moved_root(self, root: Array) -> Array:
        return jnp.concatenate([self.F @ root, self.noise_root], axis=1)


class Filtered(NamedTuple):
    """What the filter leaves of one step. Each array has a first axis of regimes."""

    log_probabilities: Regimes
    moments: Marginals
    root: Float[Array, "regimes n n"]  # It is more accurate than `moments`, but has no derivative.
    basis: Float[Array, "regimes n k"] | None
    line: Line


def smoothed(
    steps: Filtered, switches: Pairs, has_later_data: Array, angles: Angles
) -> tuple[Marginals, Float[Array, "T regimes"]]:
    """The moments and the probabilities at every step."""
    log_switches = log_of(switches)

    def step(later: tuple[Marginals, Array], row: tuple[Filtered, Array]) -> tuple:
        (next_moments, next_log_probabilities), (now, goes_on) = later, row
        origins = jax.nn.log_softmax(now.log_probabilities[:, None] + log_switches, axis=0)

        def into_regime(line: Line, later: Marginals, origins: Array) -> tuple[Marginals, Array]:
            """The state now for each regime that it may be in, and their log probabilities."""
            parts = jax.vmap(lambda x: line.moved(x, angles))(now.moments)
            roots = jax.vmap(line.moved_root)(now.root)
            each, heights = _given_origin(parts, roots, jnp.exp(origins), later, angles)
            if now.basis is not None:  # A flat prediction has no Gaussian to divide by.
                is_flat = jnp.any(now.basis != 0)
                each = jax.tree.map(lambda a, b: jnp.where(is_flat, a[None], b), later, each)
                heights = jnp.where(is_flat, 0.0, heights)
            moments = jax.vmap(lambda own, later: _step_back(own, later, line, angles))(now, each)
            return moments, jax.nn.log_softmax(origins + heights)

        pairs, origins = jax.vmap(into_regime, (0, 0, 1), 1)(now.line, next_moments, origins)
        joint = jnp.maximum(origins + next_log_probabilities[None], LOG_ZERO)
        moments = jax.vmap(lambda x, p: collapsed(x, p, angles))(pairs, jax.nn.softmax(joint, 1))
        found = moments, jax.nn.log_softmax(jax.nn.logsumexp(joint, axis=1))
        filtered = now.moments, now.log_probabilities
        found = jax.tree.map(lambda a, b: jnp.where(goes_on, a, b), found, filtered)
        probabilities = jnp.exp(found[1])
        return found, (collapsed(found[0], probabilities, angles), probabilities)

    last = jax.tree.map(lambda x: x[-1], (steps.moments, steps.log_probabilities))
    return jax.lax.scan(step, last, (steps, has_later_data), reverse=True)[1]


def _step_back(now: Filtered, later: Marginals, line: Line, angles: Angles) -> Marginals:
    """One regime's filtered state, given the smoothed moments of the state that follows it."""
    own, root, basis = now.moments, now.root, now.basis
    P, F, Q = own.cov, line.F, line.Q
    gain = _gain(P, root, line)[0] if basis is None else _diffuse_gain(P, root, line, basis)
    predicted = line.moved(own, angles).mean
    mean = wrapped(own.mean + gain @ wrapped(later.mean - predicted, angles), angles)
    # This form of the covariance is a sum of squares, and holds for any gain.
    kept = jnp.eye(len(P), dtype=P.dtype) - gain @ F
    own_part = la.straight_through((kept @ root) @ (kept @ root).T, kept @ P @ kept.T)
    cov = la.symmetrized(own_part + gain @ (Q + later.cov) @ gain.T)
    if basis is None:
        return Marginals(mean, cov, None)
    assert later.unknown is not None
    # A state stays unknown if F drops some of its diffuse part, or if the next state's is unknown.
    left, whole = (jnp.sum(x**2, axis=1) for x in (kept @ basis, basis))
    dropped = left > cancellation_margin(P.dtype) * whole
    inherited = jnp.any((gain != 0) & later.unknown[None], axis=1)
    return Marginals(mean, cov, is_diffuse(basis) & (dropped | inherited))


def _gain(P: Array, root: Array, line: Line) -> tuple[Array, Array]:
    """P Fᵀ S⁻¹ for S = F P Fᵀ + Q, and the inverse of S's root.

    Their values come from a root of the two states' joint covariance, since S loses Q beside a
    wide prior.
    """
    size, F = len(P), line.F
    moved = line.moved_root(root)
    joint = jnp.concatenate([moved, la.pad_zeros(root, 0, size, axis=1)])
    lower, cross = jnp.split(_lower_root(joint, size, line.value), 2)
    lower = la.straight_through(lower, la.cholesky(F @ P @ F.T + line.Q))
    whiten = la.solve_lower(lower, jnp.eye(size, dtype=P.dtype))
    return la.straight_through(cross, (whiten @ F @ P).T) @ whiten, whiten


def _diffuse_gain(P: Array, root: Array, line: Line, basis: Array) -> Array:
    """The limit of `_gain` as the variance along the basis B grows. It takes M = F B back to B.

    With G as that gain and S = F P Fᵀ + Q, it is G + (B - G M) (Mᵀ S⁻¹ M)⁻¹ Mᵀ S⁻¹: whatever G
    leaves of the diffuse part is estimated from the next state by generalised least squares.
    """
    moved, variances = line.F @ basis, la.diagonal(line.F @ P @ line.F.T + line.Q)
    # Some finite variance along B changes nothing, and makes sure that F B can be whitened.
    size = jnp.sum(moved**2 * la.inverse_where(variances > 0, variances)[:, None], axis=0)
    scaled = jax.lax.stop_gradient(basis * jax.lax.rsqrt(jnp.where(size > 0, size, 1.0))[None])
    gain, whiten = _gain(P + scaled @ scaled.T, jnp.concatenate([root, scaled], axis=1), line)
    columns = whiten @ moved
    information = la.cholesky(columns.T @ columns)
    inverse = la.solve_lower(information, jnp.eye(len(information), dtype=P.dtype))
    return gain + (basis - gain @ moved) @ inverse.T @ inverse @ columns.T @ whiten


def _given_origin(
    parts: Marginals, roots: Array, shares: Regimes, smoothed: Marginals, angles: Angles
) -> tuple[Marginals, Regimes]:
    """For each part of a prediction, the smoothed state, and its log-likelihood but for a constant.

    All is in coordinates in which the whole prediction is N(0, I), and the smoothed state N(u, A).
    At a distance z from u, the log-likelihood is then u z - z Λ z / 2, with Λ = A⁻¹ - I. Values
    come from the `roots` of the parts, whose covariances may have lost their narrow directions.
    """
    whole, dtype = collapsed(parts, shares, angles), shares.dtype
    offsets = wrapped(parts.mean - whole.mean[None], angles)
    columns = jnp.concatenate([roots, offsets[:, :, None]], axis=2)
    columns = jnp.concatenate(list(columns * la.safe_sqrt(shares)[:, None, None]), axis=1)
    root = _lower_root(columns, len(whole.mean), whole.mean)
    root = la.straight_through(root, la.cholesky(whole.cov))
    eye = jnp.eye(len(root), dtype=dtype)
    whiten = la.solve_lower(root, eye)
    u, A = whiten @ wrapped(smoothed.mean - whole.mean, angles), whiten @ smoothed.cov @ whiten.T
    # A smoothed mixture may be wider than its prediction, which no Gaussian likelihood can give.
    # Every part keeps that excess as it is.
    A = A - _beyond_identity(la.symmetrized(A))
    reach = root @ A

    def of_part(offset: Array, cov: Array, own_root: Array) -> tuple[Marginals, Array]:
        from_root = (whiten @ own_root) @ (whiten @ own_root).T
        S = la.straight_through(from_root, whiten @ cov @ whiten.T)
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


def _lower_root(columns: Float[Array, "rows k"], size: int, mean: Float[Array, " size"]) -> Array:
    """The first `size` columns of the Cholesky factor of columns columnsᵀ, without a derivative.

    A column is zero where all that is left of a variance is its own rounding, or that of the mean.
    """
    first, rest = jnp.split(jax.lax.stop_gradient(columns), [size])
    floor = la.rounding(first.dtype) ** 2 * (jnp.sum(first**2, axis=1) + (mean / 16) ** 2)
    # The triangle comes out as an upper one, so the order is reversed before and after.
    found = la.triangularize(jnp.concatenate([first[::-1], rest]), size, floor[::-1])[0][:, ::-1]
    return jnp.concatenate([found[:size][::-1], found[size:]])


def _beyond_identity(A: Array) -> Array:
    """A - I in the directions in which A exceeds one, and zero in the others.

    The projection on those comes from products alone (McWeeny, 1960), so it has derivatives at
    equal eigenvalues, and keeps small entries accurate.
    """
    eye = jnp.eye(len(A), dtype=A.dtype)

    def purified(P: Array, _: None) -> tuple[Array, None]:
        return P @ P @ (3 * eye - 2 * P), None

    projection = jax.lax.scan(purified, A @ la.solve(eye + A, eye), length=_PURIFYING_STEPS)[0]
    return projection @ (A - eye) @ projection.T
