"""Measure the curvature at a maximum, and see what it says about the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .. import _running as running
from .climb import Peak

_PROBES_PER_CHUNK = 16
# A standard error is not given if errors in the curvature may have changed its square by more.
_MAX_RELATIVE_ERROR = 0.1
# A coordinate is weak if doubling it would change the objective by less than about this.
_WEAK_CHANGE = 1e-3


class Probes(NamedTuple):
    """The points around a `peak` whose gradients give the Hessian of the loss by differences.

    Of 2 k probes, the first k go up each coordinate by its `distance`, and the others go down.
    """

    peak: Peak
    distance: Float[Array, " k"]

    @staticmethod
    def around(peak: Peak, zoom: Array | None) -> "Probes":
        dtype, room = peak.point.dtype, jnp.minimum(peak.width, 1 + jnp.abs(peak.point))
        distance = 6 * jnp.finfo(dtype).eps ** (1 / 3) * room
        if zoom is not None:  # The parameter itself must change by many times its rounding.
            distance = jnp.maximum(distance, 4 * la.rounding(dtype) * zoom)
        return Probes(peak, (peak.point + distance) - peak.point)

    def point(self, probe: Array) -> Float[Array, " k"]:
        return self.peak.point + self.distance * self._direction(probe)

    def added(self, hessian: Array, probe: Array, gradient: Array) -> Float[Array, "k k"]:
        """The central differences so far, with the share of the gradient at one more probe."""
        direction = self._direction(probe)
        share = jnp.outer(direction / (2 * self.distance), gradient)
        return hessian + jnp.where(direction[:, None] != 0, share, 0)

    def one_sided(self, loss: Callable[[Array], Array]) -> Float[Array, "k k"]:
        """The whole Hessian at once, from the first k probes alone."""
        points = self.peak.point[None] + jnp.diag(self.distance)
        gradients = running.in_chunks(jax.vmap(jax.grad(loss)), points, _PROBES_PER_CHUNK)
        return (gradients - self.peak.gradient[None]) / self.distance[:, None]

    def _direction(self, probe: Array) -> Float[Array, " k"]:
        size, dtype = len(self.distance), self.distance.dtype
        index = jnp.arange(size, dtype=jnp.int32)
        return (index == probe).astype(dtype) - (index + size == probe).astype(dtype)


class Curvature(NamedTuple):
    """Minus a Hessian, taken apart. Matrices that are called scaled are in terms of each `unit`."""

    unit: Float[Array, " k"]  # How far a coordinate moves, alone, for a fall of a half.
    identified: Bool[Array, " k"]  # The coordinates that the earlier ones cannot make up for.
    weak: Bool[Array, " k"]  # Those that make little difference, even alone.
    unused: Bool[Array, " k"]  # Those that make none.
    cov: Float[Array, "k k"]  # The inverse for the identified ones, with the others held still.
    ridges: Float[Array, "k k"]  # For each other one, a column in which those make up for it.
    along_ridges: Float[Array, "k k"]  # The scaled curvature along those columns.
    error: Float[Array, ""]  # The error in the scaled matrix's entries, as its asymmetry shows.


def least_curvature(dtype: Any) -> float:
    """The scaled curvature that cannot be told from none where a climb has converged."""
    return float(np.finfo(dtype).eps) ** 0.35


def _times_units(matrix: Array, unit: Array) -> Array:
    return matrix * unit[:, None] * unit[None, :]


def _swept(scaled: Array, least_share: Array) -> tuple[Array, Array]:
    """Sweep (Goodnight, 1979) on each pivot above its `least_share`, and say which those are."""
    index = jnp.arange(len(scaled), dtype=jnp.int32)

    def sweep(matrix: Array, j: Array) -> tuple[Array, Array]:
        identified, here = matrix[j, j] > least_share[j], index == j
        scale = jax.lax.rsqrt(jnp.where(identified, matrix[j, j], 1.0))
        column = jnp.where(here, -1.0, matrix[j]) * scale
        column = la.computed_once(jnp.where(identified, column, 0.0))
        here &= identified
        rest = jnp.where(here[:, None] | here[None, :], 0.0, matrix)
        return rest - jnp.outer(column, column), identified

    return jax.lax.scan(sweep, scaled, index)


def invert(curvature: Float[Array, "k k"], least_share: Any) -> Float[Array, "k k"]:
    """A generalised inverse, in any units.

    It holds a coordinate still if the earlier ones explain all but `least_share` of its curvature.
    """
    size = jnp.diagonal(jax.lax.stop_gradient(curvature))
    unit = jnp.where(size > 0, jax.lax.rsqrt(size), 0.0)
    swept, identified = _swept(_times_units(curvature, unit), jnp.full_like(size, least_share))
    return _times_units(jnp.where(identified[:, None] & identified[None, :], -swept, 0.0), unit)


def examine(
    measured: Float[Array, "k k"], point: Float[Array, " k"], folded: Any = False
) -> Curvature:
    """Take apart the curvature at a point, from rows that were measured one at a time.

    Where a coordinate is `folded` at a bound, its curvature is a slope, which has more digits.
    """
    dtype, size = point.dtype, abs(la.diagonal(measured))
    eps = float(np.finfo(dtype).eps)
    least = jnp.where(folded, max(eps**0.7, 1e-7), jnp.full_like(size, eps**0.45))
    least = least / (1 + abs(point)) ** 2
    unit, unused = jax.lax.rsqrt(jnp.maximum(size, least)), size < least
    scaled = _times_units(measured, unit)
    weak = size * (1 + abs(point)) ** 2 < _WEAK_CHANGE
    # Beside far larger entries, a weak pivot would hide the way up from a saddle.
    is_no_pivot = unused | (weak & jnp.any(abs(scaled) > 2, axis=1))
    least_share = jnp.where(is_no_pivot, np.inf, jnp.full_like(unit, least_curvature(dtype)))
    swept, identified = _swept(la.symmetrized(scaled), least_share)
    both = identified[:, None] & identified[None, :]
    ridges = jnp.where(identified[:, None], -swept, np.eye(len(unit), dtype=dtype))
    return Curvature(
        unit=unit,
        identified=identified,
        weak=weak,
        unused=unused,
        cov=_times_units(jnp.where(both, -swept, 0.0), unit),
        ridges=jnp.where(identified[None, :], 0.0, ridges) * unit[:, None],
        along_ridges=jnp.where(~identified[:, None] & ~identified[None, :], swept, 0.0),
        error=jnp.max(jnp.where(both, abs(scaled - scaled.T), 0.0)),
    )


class Uncertainty(NamedTuple):
    """The parameters' standard errors and covariance, and why any error is infinite."""

    std_errors: Any
    cov: Float[Array, "p p"]
    plateau: Array
    ridge: Array


def uncertainty(
    decode: Callable[[Array], Any], point: Array, gradient: Array, measured: Array
) -> Uncertainty:
    """That of the entries of ``decode(point)``, by the delta method, from a loss's derivatives.

    On a bound that method gives zero, so there the error is how far the entry can move before
    the objective, at its slope there, falls by a half. It is infinite for an entry that the
    objective leaves undetermined, and NaN for one that rounding has spoiled.
    """
    unravel = ravel_pytree(decode(point))[1]

    def along(direction: Array) -> tuple[Array, Array]:
        def slope(x: Array) -> Array:
            return jax.jvp(lambda x: ravel_pytree(decode(x))[0], (x,), (direction,))[1]

        return jax.jvp(slope, (point,), (direction,))

    # Each entry's own size is taken out, lest its square overflow.
    slopes, bends = jax.vmap(along)(jnp.eye(len(point), dtype=point.dtype))
    size = jnp.max(abs(slopes) + abs(bends), axis=0)
    slopes, bends = (x / jnp.where(size > 0, size, 1.0)[None, :] for x in (slopes, bends))

    # Where `decode` bends, a gradient that is not quite zero adds a spurious part to the curvature.
    squares = jnp.sum(slopes * slopes, axis=1)
    spurious = gradient * jnp.sum(slopes * bends, axis=1) * la.inverse_where(squares > 0, squares)
    # But where it is most of the curvature, the climb stopped just short of a bound.
    own = la.diagonal(measured)
    short = (spurious >= 0.5 * own) & (spurious > 0)
    folded = short | (jnp.max(abs(slopes), axis=1) < 0.05 * jnp.max(abs(bends), axis=1))
    measured = measured - jnp.diag(jnp.where(abs(spurious) < 0.5 * own, spurious, 0.0))
    at_bounds = jnp.diag(jnp.where(short, spurious, 0.0))
    measured = jnp.where(short[:, None] | short[None, :], at_bounds, measured)
    curvature = examine(measured, point, folded & (own > 0))
    unit = curvature.unit
    cov, scaled = curvature.cov / unit[:, None] / unit[None, :], slopes * unit[:, None]
    pulled = jnp.matmul(cov, scaled, precision="highest")
    inside = jnp.matmul(scaled.T, pulled, precision="highest")
    sd = jnp.sqrt(la.diagonal(inside))
    on_bound = abs(jnp.sum(bends * la.diagonal(curvature.cov)[:, None], axis=0)) / 2
    free = jnp.max(jnp.where(short[:, None], 0.0, abs(slopes)), axis=0)
    turning = (free < 0.05 * jnp.max(abs(bends), axis=0)) & (sd < 0.2 * on_bound)
    errors = jnp.where(turning, on_bound, sd)
    spoiled = curvature.error * jnp.sum(pulled * pulled, axis=0) > _MAX_RELATIVE_ERROR * errors**2

    # An entry is undetermined if it moves by a share of its error while the objective is level.
    drift = abs(jnp.matmul(curvature.ridges.T, slopes, precision="highest"))
    drift = jnp.where(curvature.unused[:, None], abs(slopes) + abs(bends), drift)
    moves = drift > jnp.where(curvature.unused[:, None], 1e-3, 0.03 * errors[None, :])
    undetermined = jnp.any(moves, axis=0)
    errors = jnp.where(undetermined, np.inf, jnp.where(spoiled, np.nan, errors * size))
    apart = turning | ~jnp.isfinite(errors)
    joint = _times_units(jnp.where(apart[:, None] | apart[None, :], 0.0, inside), size)
    joint = jnp.where(np.eye(len(errors), dtype=bool), errors[:, None] ** 2, joint)
    plateau = jnp.any(moves & curvature.unused[:, None])
    return Uncertainty(unravel(errors), joint, plateau, jnp.any(undetermined))
