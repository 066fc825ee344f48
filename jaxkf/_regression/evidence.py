"""Learn the noise and prior variances by maximising the evidence.

With A reduced to a bidiagonal matrix, the evidence costs O(n) to evaluate. It depends on the
ratio λ = σ_ξ² / σ_ζ² and on a scale whose best value is known in closed form, so the search has
one dimension: a grid finds every peak, and the optimiser climbs the highest ones.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .. import _linalg as la
from .._inputs import as_count
from .._optimiser import maximize
from .._optimiser.bfgs import rounding
from .._optimiser.implicit import at_maximum
from .._optimiser.peaks import highest_peaks
from .._optimiser.user_optimizer import Optimizer, traced_optimizer
from .._pytree import changed, record, static
from .._status import Status, first_status
from .fold import Fold, Reduction, inverse
from .solve import Prior, in_terms_of, row_times, solve, sweep

_FINE_POINTS, _COARSE_POINTS = 32, 8
_PEAKS_CLIMBED = 3


@record
class Learning:
    """The variances that are given, and how to search for the others."""

    noise_var: Array | None  # None if it is to be learned.
    prior_var: Array | None  # None if it is to be learned, or if a whole prior was given.
    learns_prior: bool = static()
    optimizer: Optimizer | None
    max_steps: int | None = static()


def as_search(optimizer: Any, max_steps: Any, dtype: Any) -> tuple[Optimizer | None, int | None]:
    """Check the options of a search, which decide what is compiled."""
    steps = None if max_steps is None else as_count("max_steps", max_steps, least=1)
    return traced_optimizer(optimizer, jax.ShapeDtypeStruct((), dtype)), steps


class Learned(NamedTuple):
    """The best noise variance, the best multiple of the prior's variances, and their evidence."""

    noise_var: Float[Array, ""]
    scale: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    status: Status


def learn(fold: Fold, prior: Prior, flat: Array | None, learning: Learning) -> Learned:
    """Maximise the evidence. `flat` marks the prior's infinite variances, if it may have any."""
    noise_var = learning.noise_var
    curve, constant_noise = lax.stop_gradient((_curve(fold, prior, flat), noise_var))
    noise, scale, value, status = _peak(curve, changed(learning, noise_var=constant_noise))
    usable = status.ok | (status == Status.NOT_CONVERGED)
    learned = np.array([noise_var is None, learning.learns_prior])

    def variances(point: Array, given: Array) -> Array:
        # Measured from the peak, so that a variance of zero stays zero.
        return given * jnp.exp(jnp.where(learned, point, 0))

    @la.full_precision
    def evidence(fold: Fold, prior: Prior, given: Array, point: Array) -> Array:
        noise, scale = variances(point, given)
        return solve(fold, prior.scaled(scale), noise)[1]

    given = jnp.stack([noise if noise_var is None else noise_var, scale])
    # A plain zero would lack the batch axis that its derivative has under `jax.vmap`.
    peak = 0 * lax.stop_gradient(given)
    point, value = at_maximum(peak, value, usable, Partial(evidence, fold, prior, given))
    noise, scale = variances(point, given)
    return Learned(noise, scale, value, status)


class _Curve(NamedTuple):
    """The evidence as a function of λ, once the columns with a flat prior are taken out."""

    on: Float[Array, " k"]  # The squares on the diagonal of the bidiagonal matrix, over `spread`.
    below: Float[Array, " k"]  # The same for those below the diagonal.
    spread: Array  # The sum of all those squares.
    squares: Array  # The sum of squares of z.
    floor: Array  # The sum of squares that rounding alone would leave.
    rounding_error: Array  # The most that it could leave.
    freedom: Array  # The degrees of freedom: the rows left after fixing a flat prior.
    constant: Array  # The terms of -2 log evidence that depend on neither variance.

    def terms(self, ratio: Array) -> tuple[Array, Array]:
        """log det C and zᵀ C⁻¹ z / zᵀ z, for C = I + ratio A Aᵀ. Nothing here can cancel."""
        penalty = la.reciprocal(ratio)

        def column(state: Any, entries: Any) -> tuple[Any, None]:
            (det, doublings, share), (on, below) = state, entries
            rest = penalty + below * share
            # The determinant is kept in range without a logarithm, which would cost the most.
            det, more = jnp.frexp(det * ratio * (rest + on))
            return (det, doublings + more, la.reciprocal(1 + on * la.reciprocal(rest))), None

        one = jnp.ones_like(ratio)
        start, entries = (one, np.int32(0), one), (self.on, self.below)
        (det, doublings, share), _ = lax.scan(column, start, entries, reverse=True)
        return jnp.log(det) + doublings.astype(det.dtype) * math.log(2), share


def _curve(fold: Fold, prior: Prior, flat: Array | None) -> _Curve:
    fold, error = in_terms_of(prior, fold)
    table, dtype = fold.root, fold.root.dtype
    freedom = fold.observed.astype(dtype)
    constant = fold.log_vars + freedom * math.log(2 * math.pi)
    A = table[:, :-1]
    if flat is not None:
        table, _, pivots, rounding_error = sweep(table, jnp.zeros_like(error), flat, error)
        A = table[:, :-1]
        A = jnp.where((jnp.sum(A * A, axis=0) > rounding_error**2)[None, :], A, 0)
        freedom -= jnp.sum(pivots > 0, dtype=dtype)
        constant += jnp.sum(jnp.log(jnp.where(pivots > 0, pivots, 1)))
    A, z = A * jnp.sqrt(jnp.where(jnp.isinf(prior.var), 0, prior.var))[None, :], table[:, -1]
    spread, size = jnp.sum(A * A), fold.lengths[-1]
    on, below = _bidiagonal(A * jnp.sqrt(inverse(spread)), z)
    # Observations that are all zero have no units, so any floor will do for them.
    floor = (2 * jnp.finfo(dtype).eps * jnp.where(size > 0, size, 1)) ** 2
    floor = jnp.maximum(floor, jnp.finfo(dtype).tiny)
    return _Curve(on, below, spread, jnp.sum(z * z), floor, fold.error[-1] ** 2, freedom, constant)


@Reduction
def _bidiagonal(
    A: Float[Array, "rows k"], z: Float[Array, " rows"]
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """The squares on and below the diagonal of the bidiagonal Uᵀ A V, where U starts with z.

    This is Golub and Kahan's reduction. Each reflection of the columns aims at the largest
    loading, which keeps small columns accurate beside huge ones.
    """

    def reduce(state: tuple[Array, Array, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
        A, left, unused = state
        left = left * jnp.sqrt(inverse(left @ left))
        loadings = row_times(left, A)
        aim = la.is_largest(jnp.where(unused, jnp.abs(loadings), -1))
        on_diagonal, axis = loadings @ loadings, aim.astype(A.dtype)
        scale = jnp.sqrt(inverse(on_diagonal))
        right = jnp.where(scale > 0, loadings * scale, axis)
        lead = axis @ right
        mirror = jnp.where(aim, right + jnp.sign(lead), right)

        A = A - jnp.outer(left, loadings)
        left, shift = row_times(right, A.T), row_times(mirror, A.T) / (1 + jnp.abs(lead))
        A = jnp.where(aim[None], 0, A - jnp.outer(shift, mirror))
        return (A, left, unused & ~aim), (on_diagonal, left @ left)

    return lax.scan(reduce, (A, z, jnp.ones(A.shape[1], bool)), length=A.shape[1])[1]


def _peak(curve: _Curve, learning: Learning) -> Learned:
    """The variances at the top of a curve, which have no derivatives yet."""
    kind, total = jnp.finfo(curve.spread.dtype), curve.squares + curve.floor
    knows_noise, freedom = learning.noise_var is not None, jnp.maximum(curve.freedom, 1)
    reference = total if learning.noise_var is None else learning.noise_var
    # With λ = unit sinh² t the search is logarithmic, yet λ = 0 is an ordinary point of it.
    unit = 1 if learning.learns_prior else curve.spread / reference

    def evaluate(t: Array) -> tuple[Array, Array, Array]:
        """The log evidence but for a constant, the noise variance, and the misfit."""
        stretch = _sinh_squared(t)
        log_det, share = curve.terms(stretch * unit + kind.eps**2)
        if knows_noise:
            misfit = curve.squares * share
            return -(log_det + misfit / reference) / 2, reference, misfit
        share = share * (curve.squares / total) + curve.floor / total
        noise = share / freedom if learning.learns_prior else la.reciprocal(stretch)
        value = log_det + freedom * jnp.log(noise) + share * la.reciprocal(noise)
        return -value / 2, noise * total, share * total

    unknowns = (not knows_noise) + learning.learns_prior
    t, status = jnp.full_like(total, math.asinh(1)), Status.OK
    if unknowns:
        t, status = _highest_peak(lambda t: evaluate(t)[0], curve, learning)

    value, noise, misfit = evaluate(t)
    scale = _sinh_squared(t) * noise * inverse(curve.spread) if learning.learns_prior else 1
    constant = curve.constant + curve.freedom * jnp.log(reference)
    exact = misfit <= curve.rounding_error + 2 * (1 + len(curve.on)) * curve.floor
    # If no column is left for the prior to act on, its variance needs no row.
    rows_needed = unknowns - (learning.learns_prior & (curve.spread == 0)).astype(t.dtype)
    status = first_status(
        (curve.freedom < rows_needed, Status.TOO_SHORT),
        (exact & (not knows_noise), Status.CONSTANT),
        otherwise=status,
    )
    return Learned(noise, jnp.asarray(scale, t.dtype), value - constant / 2, status)


def _highest_peak(objective: Callable, curve: _Curve, learning: Learning) -> tuple[Array, Status]:
    """The t at which the evidence, an even function of t, has its highest maximum."""
    # A grid samples it closely from zero to `bend`, and thinly from there to `end`.
    bend, end = _extent(curve, learning.noise_var, learning.learns_prior)
    fine = jnp.minimum(bend / _FINE_POINTS, end / (_FINE_POINTS + _COARSE_POINTS - 1))
    coarse = (end - _FINE_POINTS * fine) / (_COARSE_POINTS - 1)

    def position(place: Array) -> Array:
        beyond = jnp.maximum(place - _FINE_POINTS, 0)
        return jnp.minimum(place, _FINE_POINTS) * fine + beyond * coarse

    def with_slope(t: Array) -> tuple[Array, Array]:
        return jax.jvp(objective, (t,), (jnp.ones_like(t),))

    def forward(t: Array) -> Array:
        """The objective, with its one derivative taken in the same pass."""
        value, slope = map(la.computed_once, with_slope(lax.stop_gradient(t)))
        return la.straight_through(value, slope * t)

    grid = position(jnp.arange(_FINE_POINTS + _COARSE_POINTS, dtype=end.dtype))
    values = jax.vmap(objective)(grid)
    stiffness = math.sqrt(2 * len(curve.on))  # This makes the curvature at a peak about one.
    found = maximize(
        lambda u: forward(u / stiffness),
        position(1 + highest_peaks(values[1:], _PEAKS_CLIMBED)) * stiffness,
        optimizer=learning.optimizer,
        max_steps=learning.max_steps,
        skip=(curve.freedom < 1) | ~jnp.isfinite(curve.squares + curve.spread),
    )

    # A Newton step takes a converged climb to full precision, which derivatives of a fit need.
    t, step = found.params / stiffness, float(jnp.finfo(end.dtype).eps) ** (1 / 3)
    before, slope, after = jax.vmap(with_slope)(t + step * jnp.arange(-1, 2, dtype=t.dtype))[1]
    curvature = (after - before) / (2 * step)
    t = jnp.where(found.status.ok & (jnp.abs(slope) < -0.1 * curvature), t - slope / curvature, t)
    # Zero is always stationary, so no climb starts there; it wins a tie.
    at_zero = learning.learns_prior & ~(values[0] < found.value - rounding(found.value))
    return jnp.where(at_zero, 0, jnp.where(jnp.isfinite(t), t, 1)), found.status


def _extent(curve: _Curve, noise_var: Array | None, learns_prior: bool) -> tuple[Array, Array]:
    """The t up to which peaks may crowd together, and the t far beyond which there is none."""
    kind, total = jnp.finfo(curve.spread.dtype), curve.squares + curve.floor
    largest = jnp.full_like(total, kind.max**0.8)
    if noise_var is None:
        misfit = curve.squares * curve.terms(largest)[1] + curve.floor
        noise_var = misfit / jnp.maximum(curve.freedom, 1)
    crowded = last = 1 + total / noise_var
    if learns_prior:
        # Once the prior is wide in the direction that the data see least, the evidence has
        # one peak at most.
        columns = curve.on + curve.below
        crowded = 30 / jnp.min(jnp.where(columns > la.rounding(kind.dtype) ** 2, columns, 1))
        last = last / jnp.min(jnp.where(columns > 0, columns, 1))
    bend, end = (jnp.log(jnp.minimum(40 * ratio, largest)) / 2 for ratio in (crowded, last))
    return bend, end


def _sinh_squared(t: Array) -> Array:
    growth = jnp.exp(t)  # This is far less to compile than `jnp.sinh`.
    return la.computed_once((growth - la.reciprocal(growth)) ** 2 / 4)
