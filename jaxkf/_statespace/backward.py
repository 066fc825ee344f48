"""The smoother loop, for linear and nonlinear models alike.

Write the predicted state as x = a + A z, where z has coordinates in which nothing needs
inverting: A = (L, B) with a root, and A = (P, B) with a covariance, where z is then the (r, N)
of Durbin and Koopman's smoother. z rides through one filter step as a passenger and comes out
as a linear function of the next z, plus noise. Smoothing propagates z back through those maps.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import _belief, _flat
from .. import _linalg as la
from .. import _running as running
from .._belief import Belief, Map, Noise, Totals
from . import forward
from .spans import Information, Span, informed
from .stage import wrapped
from .system import System


def smooth(
    system: System, y: Float[Array, "T m"], style: forward.Style
) -> tuple[Totals, tuple[Array, Array, Array | None], Array]:
    """The totals, and each step's smoothed mean, finite covariance and flat reach; its errors."""
    size, dtype = system.transition.shape[0], y.dtype
    flats = 0 if system.start.basis is None else system.start.basis.shape[1]
    riders = np.eye(size + flats)

    def board(belief: Belief) -> Belief:
        mean, cov, root, flat = belief
        known, zeros = la.constant(riders[:, :size], mean), la.constant(0 * riders, mean)
        if flat:
            basis = jnp.concatenate([flat.basis, jnp.asarray(riders[:, size:], dtype)])
            flat = flat._replace(basis=basis)
        if cov is not None:
            cov = la.concatenate(
                [la.concatenate([cov, known]), la.concatenate([known.T, zeros])], 1
            )
        else:
            root = la.concatenate([root, known])
        return Belief(la.concatenate([mean, zeros[0]]), cov, root, flat)

    def alight(belief: Belief) -> tuple[Belief, Any]:
        mean, cov, root, flat = belief
        if root is not None:
            root, spare = la.triangularize(root, size)
            link, noise = root[size:], spare
        if cov is not None:
            link, noise = cov[size:, :size], cov[size:, size:]
        turn = flat and flat.basis[size:]
        state = _belief.leading(Belief(mean, cov, root, None), size)
        flat = flat and flat._replace(basis=flat.basis[:size])
        return state._replace(flat=flat), (link, turn, mean[size:], noise)

    def anchor(step: forward.Step) -> Any:
        mean, cov, root, flat = step.predicted
        return mean, root if cov is None else cov, flat and flat.basis, step.evidence.whitened(0.0)

    totals, following, reports = forward.run(system, y, style, anchor, board, alight)

    def joined(finite: la.Matrix, flat: Array | None) -> la.Matrix:
        return finite if flat is None else la.concatenate([finite, la.like(flat, finite)], axis=1)

    def step(z: Belief, now: Any) -> tuple[Belief, Any]:
        (mean, spread, basis, _), (link, turn, offset, noise) = now
        link, A = joined(link, turn), joined(spread, basis)
        z = _belief.narrowed(
            _belief.propagate(z, Map(link, link @ z.mean + offset, Noise(noise, noise), y))
        )
        spread = (A @ z.root) @ (A @ z.root).T if z.cov is None else spread + A @ z.cov @ A.T
        return z, (wrapped(mean + A @ z.mean, system.transition.angles), la.symmetric(spread))

    spelling = np.empty(0, object) if style.entries else y
    cov = la.constant(0 * riders, spelling)
    root = la.constant(riders * (np.arange(size + flats) < size), spelling)
    end = Belief(cov[0], cov if style.cov else None, None if style.cov else root, None)
    end = end if system.later is None else _informed(following, system.later, flats, y)
    _, (mean, cov) = la.scan(step, end, reports, length=len(y), dtype=dtype, reverse=True)
    (_, _, bases, errors), (_, turns, _, _) = reports
    reach = _still_flat(bases, turns[:, size:], style.entries) if flats else None
    mean, cov, errors = (la.to_dense(x, dtype, (len(y),)) for x in (mean, cov, errors))
    return totals, (mean, cov, reach), errors


def _informed(following: Belief, later: Information, flats: int, y: Array) -> Belief:
    """The belief about the last z, given the information of observations that are not in y."""
    mean, cov, root = (la.to_dense(x, y.dtype) for x in following[:3])
    size, eye = len(mean), jnp.eye(len(mean), dtype=y.dtype)
    if cov is not None:
        slope = later.gram[:size, :size] @ mean + later.gram[:size, size]
        both = jnp.concatenate([later.gram[:size, :size], slope[:, None]], axis=1)
        both = -la.solve(eye + later.gram[:size, :size] @ cov, both)
        mean, cov, root = both[:, size], la.symmetric(both[:, :size]), None
    else:
        assert later.root is not None
        lifted = jnp.block([[root, mean[:, None]], [0 * eye[:1], eye[:1, :1]]])
        about_z = Information(later.gram * 0, lifted.T @ later.root)
        nothing = jax.tree.map(jnp.zeros_like, about_z)
        z = informed(Span(jnp.zeros_like(lifted[:size]), eye, eye, nothing), about_z)
        mean, root = z.mean[:, size], la.triangularize(z.root, size)[0]

    def spelled(x: Array | None) -> la.Matrix:
        return None if x is None else la.like(jnp.pad(x, (0, flats)), following.mean)

    return Belief(spelled(mean), spelled(cov), spelled(root), None)


def _still_flat(bases: Array, turns: Array, inline: bool) -> Array:
    """At each step, the states that depend on a part of δ that no observation ever fixed."""

    def step(left: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, turn = now

        def work() -> tuple[Array, Array]:
            earlier = _flat.product(turn, left, inline)
            return earlier, _flat.flat_of(_flat.product(basis, earlier, inline)).reach

        idle = left, jnp.zeros(len(basis), basis.dtype)
        return lax.cond(running.any_lane(jnp.any(basis != 0)), work, lambda: idle)

    frozen = lax.stop_gradient((bases, turns))
    return lax.scan(step, jnp.eye(turns.shape[-1], dtype=turns.dtype), frozen, reverse=True)[1]
