"""Climb from each start, probe the curvature at the best peak, and restart if that is no maximum.

Climbing and probing take turns in one loop with one evaluation a step, and the restarts are a loop
around that. So the objective, which may be a whole filter, is compiled only once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import _linalg as la
from .. import _running as running
from .._inputs import as_count
from .._status import Status, first_status
from .bfgs import BFGSState, bfgs, decided, rounding
from .climb import Climb, Climber, Peak, select, unvisited
from .curvature import Curvature, Probes, examine, least_curvature
from .implicit import at_maximum
from .user_optimizer import Optimizer, Searching, traced_optimizer

# With more parameters, a dense inverse Hessian costs more than it saves.
_MAX_DENSE_SIZE = 1024
# A larger Hessian is measured after the climbs, and on one side only. That compiles the objective
# again, but spares each probe a step of BFGS. Such a fit has many observations, so its probes are
# close enough for one side.
_MAX_SIZE_PROBED_IN_THE_LOOP = 64
_MAX_DIRECTIONS_PER_POINT = 10
_MAX_RESTARTS = 16
# The distances that are tried along a direction, both ways and the furthest first. The middle ones
# suit a coordinate that is a logarithm, and the others one whose unit is far from right.
_FAR, _MIDDLE = (1e8, 1e6, 1e5, 1e4, 1e3, 100, 30), (15, 11, 8, 6, 4.5, 3, 2)
_DISTANCES = np.outer([*_FAR, *_MIDDLE, 1, 0.3, 0.1, 0.03, 1e-2, 1e-4, 1e-6], [1, -1]).ravel()
_SHARES = np.logspace(-0.5, -8, 16)  # A weak coordinate is also tried at these shares of its value.


class Optimum(NamedTuple):
    """The highest point found, its value, the outcome, and the steps taken from all starts."""

    params: Array
    value: Array
    status: Status
    steps: Array
    # The rest have no derivatives.
    slope: Float[Array, " k"]  # Minus the gradient.
    curvature: Float[Array, "k k"]  # Minus the Hessian as measured; no rows unless it was wanted.
    aux: Any


def maximize(
    objective: Callable[[Array], Any],
    starts: Float[Array, "starts *k"],
    *,
    optimizer: optax.GradientTransformation | Optimizer | None = None,
    max_steps: int | None = None,
    skip: ArrayLike = False,
    curvature: bool = False,
    held: ArrayLike = False,
    width: ArrayLike = 0.0,
    zoom: Array | None = None,
    has_aux: bool = False,
) -> Optimum:
    """Climb from each start in turn, and keep the highest maximum.

    The result is differentiable with respect to all that the objective closes over.

    Args:
        objective: A log-density of an unconstrained number or vector. It is best if a change of
            about one in each parameter matters.
        starts: The most promising first. One at which the objective is not finite costs one step.
        optimizer: Any optax optimiser; by default BFGS at one evaluation a step.
        max_steps: The limit for each start: 500, or 5,000 with an optimiser of the user's.
        skip: Whether the problem is hopeless. No step is then taken: the result is the first
            start, with a value of NaN and the status NOT_FINITE.
        curvature: Whether to measure it too, from two more gradients for each parameter, and
            to go on from any point that it shows to be no maximum.
        held: The parameters that are known to make no difference.
        width: About the standard error of every parameter, if that is known and the curvature is
            wanted. BFGS would otherwise take a step to learn that of each.
        zoom: For each parameter, the size in its own units of what it is added to.
        has_aux: Whether the objective returns a pair, whose second part is wanted at the maximum.
    """
    points = jax.lax.stop_gradient(jnp.reshape(starts, (len(starts), -1)))
    shape, size = starts.shape[1:], points.shape[1]

    def with_aux(point: Array) -> tuple[Array, Any]:
        found = objective(point.reshape(shape))
        value, aux = found if has_aux else (found, None)
        return value.astype(points.dtype), aux

    height = running.hoisted(with_aux, points[0])
    stepper = traced_optimizer(optimizer, points[0])
    default_steps = 500 if stepper is None else 5000
    limit = as_count("max_steps", default_steps if max_steps is None else max_steps, least=1)

    def climber(scale: Any) -> Climber:
        default = bfgs(scale) if size <= _MAX_DENSE_SIZE else Searching(optax.lbfgs())
        return Climber(jax.lax.stop_gradient(height), stepper or default, limit)

    no_peak = unvisited(points[0], aux=height.program.results[1])
    no_hessian = jnp.zeros((size if curvature else 0, size), points.dtype)
    nothing = Found(no_peak, no_hessian, steps=jnp.zeros((), jnp.int32))
    if curvature:
        found = _with_restarts(climber, points, nothing, jnp.asarray(skip), held, width, zoom)
    else:
        found = _climb_from_each(climber(0.0), points, nothing, skip, zoom)
    best, hessian, steps = found
    finite = jnp.isfinite(best.loss)
    status = first_status((~finite, Status.NOT_FINITE), (~best.converged, Status.NOT_CONVERGED))
    value = jnp.where(finite, -best.loss, jnp.nan)
    without_aux = jax.tree_util.Partial(lambda height, point: height(point)[0], height)
    point, value = at_maximum(best.point, value, finite, without_aux)
    return Optimum(point.reshape(shape), value, status, steps, best.gradient, hessian, best.aux)


class Found(NamedTuple):
    """The highest peak so far, the Hessian of the loss there, and the steps of all the climbs."""

    best: Peak
    hessian: Float[Array, "k k"]  # It has no rows unless it is wanted.
    steps: Array


class _Tour(NamedTuple):
    start: Array  # The index of the start that is being climbed from; past the last when done.
    probes_left: Array  # Probing follows the last climb. A new best peak resets this count.
    climb: Climb
    found: Found


def _climb_from_each(
    climber: Climber, starts: Array, before: Found, skip: ArrayLike, zoom: Array | None
) -> Found:
    """Climb from every start; or, if a peak was found `before`, from the first that is above it."""
    count, size = len(starts), len(before.hessian)
    probe_count = 2 * size if size <= _MAX_SIZE_PROBED_IN_THE_LOOP else 0
    # A start must be below this loss to be climbed from. It is NaN if no peak was found before.
    bar = before.best.loss - 1e-6 - 8 * rounding(before.best.loss)

    def next_start(start: Array) -> Array:
        """Starts of NaN are passed over."""
        rows = jnp.arange(count, dtype=jnp.int32)
        return jnp.min(jnp.where((rows > start) & ~jnp.isnan(starts[:, 0]), rows, count))

    def step(now: _Tour) -> _Tour:
        best, hessian, steps = now.found
        # A probe is made as a climb that ends at its first point.
        climb, gradient, ended = climber.step(now.climb, rival=best)
        probing, loss = now.start == count, climb.last_loss
        climbing = ~probing & ~(climb.peak.loss >= bar)
        ended = decided(ended | ~climbing, loss)
        improved = decided(climbing & ended & _is_higher(climb.peak, best), loss)
        best = select(improved, climb.peak, best)

        start = jnp.where(ended, next_start(now.start), now.start)
        start = jnp.where(improved & ~jnp.isnan(bar), count, start)
        point = jax.lax.dynamic_index_in_dim(starts, start, 0, False, allow_negative_indices=False)
        probes_left = jnp.where(improved, probe_count, now.probes_left - probing.astype(jnp.int32))
        if probe_count:
            probes = Probes.around(best, zoom)
            # Until the probing begins, the Hessian is zero or that of a peak which is still best.
            made = jnp.where(probing, probe_count - now.probes_left, -1)
            hessian = jnp.where(improved, 0, probes.added(hessian, made, gradient))
            point = jnp.where(start < count, point, probes.point(probe_count - probes_left))

        climb = select(ended, climber.begin(point, best.aux), climb)
        found = Found(best, hessian, jnp.where(climbing, steps + 1, steps))
        return _Tour(start, probes_left, climb, found)

    zero, climb = jnp.zeros((), jnp.int32), climber.begin(starts[0], before.best.aux)
    first = _Tour(jnp.where(skip, count, zero), zero, climb, before)
    # The pooled loop needs a state of plain arrays, and a user's optimiser may hold anything.
    is_bfgs = isinstance(climb.optimizer_state, BFGSState)
    loop = running.pooled_while if is_bfgs else jax.lax.while_loop
    found = loop(lambda now: (now.start < count) | (now.probes_left > 0), step, first).found
    if size <= _MAX_SIZE_PROBED_IN_THE_LOOP:
        return found
    hessian = jax.lax.cond(
        running.any_series(found.best.loss < before.best.loss),
        lambda: Probes.around(found.best, zoom).one_sided(climber.loss),
        lambda: before.hessian,
    )
    return found._replace(hessian=hessian)


def _is_higher(peak: Peak, best: Peak) -> Array:
    """Between two visits to one maximum, the one that converged counts as the higher."""
    lead = best.converged.astype(peak.loss.dtype) - peak.converged.astype(peak.loss.dtype)
    return peak.loss + 8 * rounding(peak.loss) * lead < best.loss


class _Round(NamedTuple):
    is_due: Array
    starts: Array
    scale: Array  # That which BFGS first assumes of each coordinate, or zero for it to guess.
    found: Found
    directions_tried: Bool[Array, " k+3"]  # From the best peak; see `_directions`.
    restarts: Array


def _with_restarts(
    climber: Callable[[Array], Climber],
    starts: Array,
    nothing: Found,
    skip: Array,
    held: ArrayLike,
    width: ArrayLike,
    zoom: Array | None,
) -> Found:
    """Climb from the starts, then from any higher point in a direction that may rise."""
    distances, shares = (jnp.asarray(x, starts.dtype) for x in (_DISTANCES, _SHARES))
    count = max(len(starts), len(distances) + len(shares))

    def once(now: _Round) -> _Round:
        found = _climb_from_each(climber(now.scale), now.starts, now.found, ~now.is_due, zoom)
        best, moved = found.best, found.best.loss < now.found.best.loss
        restarts, tried = now.restarts + moved.astype(jnp.int32), now.directions_tried & ~moved

        curvature = examine(found.hessian, best.point)
        directions, promising = _directions(curvature, best, held)
        # The noise of data far from zero can stall a climb that has in fact arrived.
        has_arrived = jnp.all(curvature.identified) & ~jnp.any(promising) & ~best.exhausted
        promising &= ~tried
        choice = jnp.arange(len(tried), dtype=jnp.int32) == jax.lax.argmax(promising, 0, np.int32)
        direction = jnp.sum(jnp.where(choice[:, None], directions, 0.0), axis=0)
        is_newton, is_saddle = choice[0], choice[1]
        along = best.point[None, :] + jnp.outer(distances, direction)
        nearer = best.point[None, :] * jnp.where(direction[None, :] != 0, shares[:, None], 1.0)
        trials = jnp.concatenate([along, jnp.where(is_newton | is_saddle, np.nan, nearer)])

        may_rise = jnp.any(promising) & jnp.isfinite(best.loss) & ~best.exhausted
        may_rise &= jnp.sum(tried, dtype=jnp.int32) < _MAX_DIRECTIONS_PER_POINT
        converged = (best.converged | has_arrived) & ~(may_rise & (restarts > _MAX_RESTARTS))
        return _Round(
            is_due=may_rise & (restarts <= _MAX_RESTARTS),
            starts=running.padded(trials, count),
            scale=jnp.where(is_newton & curvature.identified, curvature.unit, 0.0),
            found=found._replace(best=best._replace(converged=converged)),
            directions_tried=tried | choice,
            restarts=restarts,
        )

    scale, untried = jnp.full_like(starts[0], width), jnp.zeros(starts.shape[1] + 3, bool)
    first = _Round(~skip, running.padded(starts, count), scale, nothing, untried, jnp.int32(0))
    return jax.lax.while_loop(lambda now: now.is_due, once, first).found


def _directions(
    curvature: Curvature, best: Peak, held: ArrayLike
) -> tuple[Float[Array, "k+3 k"], Bool[Array, " k+3"]]:
    """Newton's step, a saddle's way up, and weak coordinates together and alone; which to try."""
    size, dtype = len(best.point), best.point.dtype
    newton = -jnp.sum(curvature.cov * best.gradient[None, :], axis=1)
    short = -jnp.sum(newton * best.gradient) / 2 > 2e-4 + 60 * rounding(best.loss)

    # What is left after the identified coordinates is zero at a maximum. If it is not, some
    # coordinate or some pair of them curves upwards.
    own, eye = la.diagonal(curvature.along_ridges), np.eye(size, dtype=bool)
    pairs = own[:, None] + own[None, :] - 2 * jnp.where(eye, 0.0, abs(curvature.along_ridges))
    i, j = jnp.divmod(jax.lax.argmin(pairs.ravel(), 0, np.int32), np.int32(size))
    sign = jnp.where(i == j, 0.0, jnp.sign(curvature.along_ridges[i, j]))
    up = curvature.ridges[:, i] - sign * curvature.ridges[:, j]
    saddle = jnp.min(pairs) < -4 * least_curvature(dtype)

    weak = curvature.weak & ~jnp.asarray(held)
    directions = jnp.stack([newton, up / jnp.max(abs(up)), weak.astype(dtype)])
    promising = jnp.stack([short, saddle, jnp.sum(weak, dtype=jnp.int32) > 1])
    return jnp.concatenate([directions, eye.astype(dtype)]), jnp.concatenate([promising, weak])
