"""Under Student-t noise, take the outliers among the first observations out of the filter's way.

From a flat or wide prior the filter must believe what it first sees. With several states it cannot
tell later which observation misled it, and may never recover. So the Gaussian smoother finds those
outliers beforehand, and the passes skip them: p(y) = p(the rest) p(outliers | the rest).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Bool

from .. import _linalg as la
from .. import _running as running
from .._pytree import changed
from .._running import Purpose
from .families import Family, StudentT, student
from .families.family import Steps
from .passes.tasks import SmootherResult
from .summary import Summary
from .system import System

Smoother = Callable[[System, Array, la.Sparse], SmootherResult]
Flags = Bool[Array, "T m"]

_WIDE_PRIOR = 100.0  # A signal's prior variance, as a multiple of the noise's.
_MEDIAN_SQUARE = 0.455  # The median of the square of a standard normal number.
_MAX_ROUNDS, _EARLY_PER_STATE = 16, 2


def are_possible(system: System) -> bool:
    is_linear = system.has_matrices and system.switching is None
    return isinstance(system.family, StudentT) and is_linear


@dataclasses.dataclass(frozen=True)
class WithoutEarlyOutliers:
    """The `plain` tasks without the early outliers, but with their densities and weights."""

    plain: Any

    def likelihood(self, system: System, y: Steps, purpose: Purpose = "likelihood") -> Summary:
        if purpose == "fit":  # A fit takes them out once, before it starts.
            return self.plain.likelihood(system, y, purpose)
        rest, densities, _ = self._set_aside(system, y)
        return _with(densities, self.plain.likelihood(system, rest, purpose))

    def filter(self, system: System, y: Steps, purpose: Purpose = "filter") -> Any:
        """The filter takes nothing from later data, so it has to believe the first observations."""
        return self.plain.filter(system, y, purpose)

    def smooth(self, system: System, y: Steps, Z: la.Sparse | None = None) -> SmootherResult:
        rest, densities, weights = self._set_aside(system, y)
        found = self.plain.smooth(system, rest, Z)
        summary = _with(densities, found.summary)
        return found._replace(summary=summary, weights=found.weights * weights)

    def following(self, system: System, y: Steps) -> Any:
        return self.plain.following(system, self._set_aside(system, y)[0])

    def forecast(self, system: System, y: Steps, first: Array, steps: int) -> Any:
        rest, densities, _ = self._set_aside(system, y)
        summary, ahead = self.plain.forecast(system, rest, first, steps)
        return _with(densities, summary), ahead

    def _set_aside(self, system: System, y: Steps) -> tuple[Steps, ...]:
        return set_aside(self.plain.smooth, system, y, find(self.plain.smooth, system, y))


def _with(densities: Steps, summary: Summary) -> Summary:
    return summary._replace(log_likelihood=summary.log_likelihood + jnp.sum(densities))


@la.full_precision
def find(smooth: Smoother, system: System, y: Steps) -> Flags:
    """All the outliers; or none, if the prior is narrow enough to judge the first ones by.

    Errors are held against their own median, so a fit can ask before it knows the noise's size.
    """
    system, y = jax.lax.stop_gradient((system, y))
    H, R, initial = system.observation.matrix, _scales(system, y), system.initial
    is_wide = jnp.any(jnp.sum(H @ initial.cov * H, axis=-1) / _WIDE_PRIOR > R.min(axis=0))
    is_wide |= initial.basis is not None and jnp.any(initial.basis != 0)
    least_square = 8 + 2 * cast(StudentT, system.family).dof  # Its weight would be about a third.

    def remove_worst(state: tuple[Flags, Flags, Array]) -> tuple[Flags, Flags, Array]:
        removed, _, rounds_left = state
        residual, variance = _residuals(smooth, system, y, removed)
        # With these variances, each observation is judged by all the others.
        variance = R + jnp.where(removed, variance, -variance)
        can_judge = (variance > jnp.finfo(y.dtype).eps ** 0.5 * R) & (R > 0)
        squares = jnp.where(can_judge, residual**2 / variance, jnp.nan)
        squares /= jnp.nanmedian(squares, axis=0, keepdims=True) / _MEDIAN_SQUARE
        # An outlier makes its neighbours look bad too, so only the worst go in one round.
        suspects = jnp.where(~removed & (squares > least_square), squares, 0.0)
        worst = suspects > jnp.max(suspects) / 2
        rounds_left = jnp.where(jnp.any(worst), rounds_left - 1, 0)
        return removed | worst, removed & (squares > least_square), rounds_left

    first = *jnp.zeros((2, *y.shape), bool), jnp.int32(_MAX_ROUNDS) * is_wide.astype(jnp.int32)
    return jax.lax.while_loop(lambda state: state[2] > 0, remove_worst, first)[1]


def set_aside(smooth: Smoother, system: System, y: Steps, outliers: Flags) -> tuple[Steps, ...]:
    """y with NaN for the early `outliers`, and their log densities and weights given the rest."""
    early = outliers & (jnp.cumsum(~jnp.isnan(y), 0, jnp.int32) <= _EARLY_PER_STATE * system.states)
    # A jump makes many observations look bad, and is left to the filter.
    early &= jnp.sum(early, 0, jnp.int32, keepdims=True) <= 2 + system.states // 4

    def judged() -> tuple[Steps, Steps]:
        (v, s), R = _residuals(smooth, system, y, outliers), _scales(system, y)
        known = early & jnp.isfinite(s)
        v, s, R = (jnp.where(known, x, 1.0) for x in (v, s, R))
        matched = student.match(v, s, R, cast(StudentT, system.family).dof, known & (R > 0))
        value = norm.logpdf(v, scale=jnp.sqrt(s + R / matched.weight)) + matched.log_correction
        return jnp.where(known, value, 0.0), matched.weight

    needed, unused = running.any_series(jnp.any(early)), (jnp.zeros_like(y), jnp.ones_like(y))
    return jnp.where(early, jnp.nan, y), *jax.lax.cond(needed, judged, lambda: unused)


def _residuals(smooth: Smoother, system: System, y: Steps, removed: Flags) -> tuple[Steps, Steps]:
    """y less its signal, and that signal's variance, under Gaussian noise without the `removed`."""
    equation, rest = system.observation, jnp.where(removed, jnp.nan, y)
    H = la.Sparse(equation.matrix, equation.matrix_pattern)
    mean, cov, unknown = smooth(changed(system, family=Family()), rest, H).marginals
    mean += 0 if equation.offset is None else jnp.broadcast_to(equation.offset, y.shape)
    variance = cov.diagonal(0, -2, -1)
    return y - mean, variance if unknown is None else jnp.where(unknown, jnp.inf, variance)


def _scales(system: System, y: Steps) -> Steps:
    return jnp.broadcast_to(system.observation.full_cov().diagonal(0, -2, -1), y.shape)
