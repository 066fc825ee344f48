"""A flat start, integrated out at the end (de Jong, 1991).

Run as if the flat part δ were known, then estimate it by least squares from all the errors.
Fixing δ from the first few observations, as the filter itself must, leaves huge variances if
they barely tell its components apart, like a trend and a yearly wave in daily data. Derivatives
and early smoothed states lose many digits to that.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _flat
from .. import _linalg as la
from .. import _running as running
from .._belief import Totals
from .._inputs import full_covariance
from .._pytree import changed
from . import shifts
from .forward import Style
from .system import Start, System


class _Estimate(NamedTuple):
    """δ = mean + root w + (anything in the span of `open`)."""

    mean: Float[Array, " k"]
    root: Float[Array, "k k"]
    open: Float[Array, "k k"]


def likelihood(system: System, y: Array, style: Style) -> tuple[Totals, Array]:
    """The totals, and whether some flat direction stays unknown."""
    _, totals, delta = _estimated(shifts.filtered, system, y, style)
    return totals, jnp.any(_flat.product(system.start.basis, delta.open) != 0)


def smooth(system: System, y: Array, style: Style) -> tuple[Totals, Any]:
    """The totals, and each step's smoothed mean, finite covariance and flat reach."""
    found, totals, delta = _estimated(shifts.smoothed, system, y, style)
    slopes, mean = found.mean[..., :-1], found.mean[..., -1]
    spread = slopes @ delta.root
    cov = jax.vmap(la.symmetric)(found.cov + spread @ spread.mT)

    def step(flat: _flat.Flat, now: dict[str, Array]) -> tuple[_flat.Flat, Array]:
        F = la.frozen(now.get("matrix", system.transition.matrix))
        return _flat.carry_now(flat, F, inline=False), flat.reach

    flat = _flat.flat_of(_flat.product(la.frozen(system.start.basis), delta.open))
    reach = jax.lax.cond(
        running.any_lane(flat.active),
        lambda: jax.lax.scan(step, flat, system.transition.varying(), len(y))[1],
        lambda: jnp.zeros_like(mean),
    )
    return totals, (mean + slopes @ delta.mean, cov, reach)


def _estimated(
    run: Any, system: System, y: Array, style: Style
) -> tuple[shifts.Shifted, Totals, _Estimate]:
    proper = changed(system, start=_stand_in(system))
    found = shifts.shifted(run, proper, y, style, system.start.basis)
    # A factor without derivatives makes the normal equations well conditioned; they carry them.
    factor = _echelon(la.frozen(found.errors).T)
    upper, eye = factor[:, :-1], jnp.eye(len(factor), dtype=y.dtype)
    known, inverse = la.diagonal(upper) > 0, la.solve_lower(upper[::-1, ::-1], eye)[::-1, ::-1]
    slopes = found.errors[:, :-1] @ inverse
    errors = found.errors[:, -1] - slopes @ factor[:, -1]
    root = la.cholesky(slopes.T @ slopes + la.where(known, 0.0, eye), y.dtype)
    whiten = la.solve_lower(root, eye).T
    left = errors @ slopes @ whiten

    volumes = la.diagonal(la.triangularize(upper, len(upper))[0]) * la.diagonal(root)
    rank = la.indicator(known, y).sum()
    totals = found.totals._replace(
        log_det=found.totals.log_det + 2 * jnp.log(la.where(known, volumes, 1.0)).sum(),
        squares=errors @ errors - left @ left,
        count=found.totals.count - rank,
        flat_count=rank,
    )
    free, sizes = eye - inverse @ upper, jnp.linalg.norm(upper, axis=0)
    rounding = abs(free) * sizes[:, None] < _flat.margin(y.dtype) * sizes[None, :]
    mean = -inverse @ (factor[:, -1] + whiten @ left)
    return (
        found,
        totals,
        _Estimate(mean, inverse @ whiten, la.where(known[None] | rounding, 0.0, free)),
    )


def _echelon(errors: Float[Array, "k+1 count"]) -> Float[Array, "k k+1"]:
    """The R of a QR factorisation, with a row of zeros for each redundant direction."""
    noise = _flat.margin(errors.dtype) ** 2 * jnp.sum(errors * errors, axis=1)
    rows = np.arange(len(errors), dtype=np.int32)

    def eliminate(rest: Array, i: Any) -> tuple[Array, Array]:
        redundant = jnp.sum(rest[i] * rest[i]) <= noise[i]
        column, rest, _ = la.reflect(rest, la.where(redundant, 0.0, rest[i]))
        return la.where((rows == i)[:, None], 0.0, rest), column

    return la.fold(eliminate, errors, len(errors) - 1, errors)[1]


def _stand_in(system: System) -> Start:
    """The start with finite variances in its flat directions.

    Any would do, as δ absorbs them. These are of the size of the noise, so that no early
    observation outweighs the others, even one that has no noise of its own.
    """
    start, (motion, sensor) = system.start, jax.lax.stop_gradient(system.stages)
    F, Q = (x[0] if x.ndim == 3 else x for x in map(jnp.asarray, (motion.matrix, motion.cov)))
    spread, basis = full_covariance(Q, len(F)), la.frozen(start.basis)
    for _ in range(min(math.ceil(math.log2(len(F))), 3)):
        F, spread = F @ F, spread + F @ spread @ F.T
    seen = jnp.max(jnp.abs(sensor.matrix @ basis).reshape(-1, basis.shape[1]), axis=0)
    noise = la.where(jnp.max(sensor.cov) > 0, jnp.max(sensor.cov), 1.0)
    variances = la.diagonal(spread) @ (basis * basis)
    still = la.where(seen > 0, noise / la.where(seen > 0, seen, 1.0) ** 2, 0.0)
    columns = basis * jnp.sqrt(la.where(variances > 0, variances, still))[None, :]
    root = start.root
    if root is not None:
        root = la.triangularize(jnp.concatenate([root, columns], axis=1), len(root))[0]
    return Start(start.mean, start.cov + columns @ columns.T, root, None, None)
