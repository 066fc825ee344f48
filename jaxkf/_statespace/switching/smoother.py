"""The smoother: Rauch, Tung and Striebel's step for each pair of regimes in a row.

Where the regimes carry no state from one step to the next it is Kim's (1994), and exact. Elsewhere
his would drift from the data, so each pair is also weighed and moved by the later `evidence`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian.diffuse import cancellation_margin, is_diffuse
from ..equation import wrapped
from ..summary import Marginals
from . import chain
from .evidence import given_origin, lower_root
from .mixture import Angles, collapsed


class Line(NamedTuple):
    """A regime's transition as the filter took it: x goes to value + F (x - origin) + N(0, Q)."""

    origin: Float[Array, " n"]
    value: Float[Array, " n"]
    F: Float[Array, "n n"]
    Q: Float[Array, "n n"]
    noise_root: Float[Array, "n n"]


class Filtered(NamedTuple):
    """What the filter leaves of one step. Each array has a first axis of regimes."""

    log_probabilities: chain.Regimes
    moments: Marginals
    root: Float[
        Array, "regimes n n"
    ]  # It is more accurate than the covariance, but has no derivative.
    basis: Float[Array, "regimes n k"] | None
    line: Line


def smoothed(
    steps: Filtered, switches: chain.Pairs, has_later_data: Array, angles: Angles
) -> tuple[Marginals, Float[Array, "T regimes"]]:
    """The moments and the probabilities at every step."""
    log_switches = chain.log_of(switches)

    def step(later: tuple[Marginals, Array], row: tuple[Filtered, Array]) -> tuple:
        (next_moments, next_log_probabilities), (now, goes_on) = later, row
        origins = jax.nn.log_softmax(now.log_probabilities[:, None] + log_switches, axis=0)

        def into_regime(line: Line, later: Marginals, origins: Array) -> tuple[Marginals, Array]:
            """The state now for each regime that it may be in, and their log probabilities."""
            parts = jax.vmap(lambda x: _predicted(x, line, angles))(now.moments)
            roots = jax.vmap(lambda x: _predicted_root(x, line))(now.root)
            each, heights = given_origin(parts, roots, jnp.exp(origins), later, angles)
            if now.basis is not None:  # A flat prediction has no Gaussian to divide by.
                is_flat = jnp.any(now.basis != 0)
                each = jax.tree.map(lambda a, b: jnp.where(is_flat, a[None], b), later, each)
                heights = jnp.where(is_flat, 0.0, heights)
            back = functools.partial(_step_back, line=line, angles=angles)
            moments = jax.vmap(back)(now.moments, now.root, now.basis, each)
            return moments, jax.nn.log_softmax(origins + heights)

        pairs, origins = jax.vmap(into_regime, (0, 0, 1), 1)(now.line, next_moments, origins)
        joint = jnp.maximum(origins + next_log_probabilities[None], chain.LOG_ZERO)
        moments = jax.vmap(lambda x, p: collapsed(x, p, angles))(pairs, jax.nn.softmax(joint, 1))
        found = moments, jax.nn.log_softmax(jax.nn.logsumexp(joint, axis=1))
        found = jax.tree.map(
            lambda a, b: jnp.where(goes_on, a, b), found, (now.moments, now.log_probabilities)
        )
        probabilities = jnp.exp(found[1])
        return found, (collapsed(found[0], probabilities, angles), probabilities)

    last = jax.tree.map(lambda x: x[-1], (steps.moments, steps.log_probabilities))
    return jax.lax.scan(step, last, (steps, has_later_data), reverse=True)[1]


def _predicted(own: Marginals, line: Line, angles: Angles) -> Marginals:
    mean = line.value + line.F @ wrapped(own.mean - line.origin, angles)
    return Marginals(mean, line.F @ own.cov @ line.F.T + line.Q, None)


def _predicted_root(root: Array, line: Line) -> Array:
    return jnp.concatenate([line.F @ root, line.noise_root], axis=1)


def _step_back(
    own: Marginals,
    root: Array,
    basis: Array | None,
    later: Marginals,
    *,
    line: Line,
    angles: Angles,
) -> Marginals:
    """A filtered state given the next one's smoothed moments."""
    P, F, Q = own.cov, line.F, line.Q
    gain = _gain(P, root, line)[0] if basis is None else _diffuse_gain(P, root, line, basis)
    predicted = _predicted(own, line, angles).mean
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
    moved = _predicted_root(root, line)
    joint = jnp.concatenate([moved, la.pad_zeros(root, 0, size, axis=1)])
    lower, cross = jnp.split(lower_root(joint, size, line.value), 2)
    lower = la.straight_through(lower, la.cholesky(F @ P @ F.T + line.Q))
    whiten = la.solve_lower(lower, jnp.eye(size, dtype=P.dtype))
    return la.straight_through(cross, (whiten @ F @ P).T) @ whiten, whiten


def _diffuse_gain(P: Array, root: Array, line: Line, basis: Array) -> Array:
    """Its limit as the variance along the basis B grows, which takes M = F B back to B.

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
