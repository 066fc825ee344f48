"""The filter loop, for linear and nonlinear models alike."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import _belief
from .. import _linalg as la
from .._belief import Belief, Evidence, Totals
from .plan import planned
from .stage import prepare, wrapped
from .system import System

# A relative change of a float64 covariance that is only rounding.
_SETTLED = 1e-14


@dataclasses.dataclass(frozen=True)
class Style:
    """How a loop holds its beliefs."""

    entries: bool  # entry by entry, rather than dense
    root: bool  # with a root, for values
    cov: bool  # with a covariance, for values if there is no root and else for derivatives
    synced: bool = True  # with the covariance renewed from the root, as derivatives in F or H need
    gaps: bool = True
    blocked: bool = False  # recomputing steps in reverse mode, rather than storing them all
    planned: bool = False  # with the flat part worked out first; no derivatives in F or H
    settles: bool = False  # reusing the covariance once it has stopped changing; no derivatives


class Step(NamedTuple):
    """What happened at one step."""

    predicted: Belief
    expected: Belief
    filtered: Belief
    reaches: tuple[Any, ...]  # for each of those three, the rows that are flat
    evidence: Evidence
    totals: Totals


def synced(belief: Belief, style: Style) -> Belief:
    """A belief whose covariance, if it has both, takes its value from its root."""
    if style.synced and style.cov and style.root:
        return belief._replace(cov=_belief.covariance(belief))
    return belief


def run(
    system: System,
    y: Float[Array, "T m"],
    style: Style,
    report: Callable[[Step], Any] = lambda step: None,
    board: Callable[[Belief], Belief] = lambda belief: belief,
    alight: Callable[[Belief], tuple[Belief, Any]] = lambda belief: (
        _belief.narrowed(belief),
        None,
    ),
    keep_last: bool = False,
) -> tuple[Totals, Belief, Any]:
    """Filter a series: its totals, a final belief, and what `report` and `alight` say of each step.

    The final belief is the last filtered one if `keep_last`, else the prediction beyond it.
    `board` may add passengers to each predicted belief, and `alight` takes them off the next.
    """
    motion, motion_parts = prepare(system.transition, style.entries)
    sensor, sensor_parts = prepare(system.observation, style.entries)
    start = system.start.belief(style.entries, style.cov, style.root)
    spelled = functools.partial(la.to_entries, per_step=True) if style.entries else lambda x: x
    plan = None
    if style.planned:
        parts = system.start.basis, system.transition.matrix, system.observation.matrix
        seen = ~jnp.isnan(y) if style.gaps else jnp.ones(y.shape, bool)
        plan, *ends = planned(*lax.stop_gradient(parts), seen)
        plan, start = (
            plan._replace(absorbed=jax.tree.map(spelled, plan.absorbed)),
            start._replace(flat=None),
        )

    def step(state: Any, now: Any) -> tuple[Any, Any]:
        predicted, _, sums, scale = state
        y, motion_now, sensor_now, plan = now
        seen = (
            la.negate(la.is_nan(y))
            if style.gaps
            else la.greater(la.constant(np.ones(len(y)), y), 0.0)
        )

        predicted = synced(predicted, style)
        belief = board(predicted)
        through = sensor(belief, sensor_now)
        y = wrapped(y, system.observation.angles, through.mean)
        belief, expected, evidence = _belief.observe(
            belief, through, y, seen, plan and plan.absorbed
        )
        filtered = synced(
            belief._replace(mean=wrapped(belief.mean, system.transition.angles)), style
        )
        following, left = alight(_belief.propagate(filtered, motion(filtered, motion_now)))

        if system.observation.may_be_exact:
            scale = la.frozen(la.maximum(scale, la.where(seen, abs(y), 0.0)))
        totals = _belief.totals(evidence, scale, dtype)
        beliefs = predicted, expected, filtered
        reaches = plan[1:] if plan else tuple(b.flat and b.flat.reach for b in beliefs)
        reported = report(Step(*beliefs, reaches, evidence, totals))
        last = _belief.narrowed(filtered) if keep_last else None
        return (following, last, _add(sums, totals, dtype), scale), (reported, left)

    dtype, zero = y.dtype, la.constant(0.0, start.mean)[()]
    sums = (Totals(zero, zero, zero, zero, zero), (zero, zero))
    scale = la.constant(np.zeros(y.shape[1]), start.mean)
    state: Any = start, start if keep_last else None, sums, scale
    state, reports = la.scan(
        _settling(step) if style.settles else step,
        (state, jnp.asarray(True)) if style.settles else state,
        (spelled(y), motion_parts, sensor_parts, plan),
        length=len(y),
        dtype=dtype,
        block=math.isqrt(len(y)) if style.blocked else None,
    )
    following, last, (totals, _), _ = state[0] if style.settles else state
    final = last or following
    final = final._replace(flat=ends[0 if keep_last else 1]) if plan else final
    return Totals(*(la.to_dense(x, dtype) for x in totals)), final, reports


def _settling(step: Callable[..., Any]) -> Callable[..., Any]:
    """A dense step that skips the covariance's equations while they would change nothing.

    In a model that does not vary with time the covariance converges, until a gap disturbs it.
    """

    def disturbed(state: Any, now: Any) -> Array:
        y, *_, plan = now
        flat = plan.predicted if plan else state[0].flat.reach if state[0].flat else 0
        return jnp.any(jnp.isnan(y)) | jnp.any(flat != 0)

    def full(state: Any, now: Any) -> Any:
        after, reports = step(state, now)
        old, new = (abs(b.root) if b.cov is None else b.cov for b in (state[0], after[0]))
        std = jnp.sqrt(_belief.variances(after[0]))
        size = std[:, None] if after[0].cov is None else la.outer(std, std)
        moving = jnp.max(abs(new - old) - _SETTLED * size) > 0
        return (after, moving | disturbed(state, now)), reports

    def held(state: Any, now: Any) -> Any:
        (following, *rest), reports = step(state, now)
        return ((state[0]._replace(mean=following.mean), *rest), jnp.asarray(False)), reports

    def either(carry: Any, now: Any) -> Any:
        state, moving = carry
        return lax.cond(la.any_lane(moving | disturbed(state, now)), full, held, state, now)

    return either


def _add(sums: Any, more: Totals, dtype: Any) -> Any:
    """Add a step's totals; in float32 by Kahan's method, or long series would lose digits."""
    totals, lost = sums
    if dtype != np.float32:
        return Totals(*(a + b for a, b in zip(totals, more, strict=True))), lost
    terms = [b + carried for b, carried in zip(more[:2], lost, strict=True)] + list(more[2:])
    after = Totals(*(a + b for a, b in zip(totals, terms, strict=True)))
    return after, tuple(la.frozen(terms[i] - (after[i] - totals[i])) for i in range(2))
