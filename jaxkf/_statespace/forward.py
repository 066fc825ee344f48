"""The filter loop, for linear and nonlinear models alike."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _belief
from .. import _linalg as la
from .._belief import Belief, Evidence, Totals
from .plan import planned
from .settling import settling
from .stage import prepare, wrapped
from .system import System


@dataclasses.dataclass(frozen=True)
class Style:
    """How a loop holds its beliefs."""

    entries: bool  # entry by entry, rather than dense
    root: bool  # with a root, for values
    cov: bool  # with a covariance, for values if there is no root and else for derivatives
    synced: bool = True  # with the covariance renewed from the root, as derivatives in F or H need
    gaps: bool = True
    blocked: bool = False  # recomputing steps in reverse mode, rather than storing them all
    flat: str = "carried"  # or "planned" first, "integrated" last, or "absent"; see tuning.py
    settles: bool = False  # reusing the covariance once it has stopped changing; no derivatives


class Step(NamedTuple):
    """What happened at one step."""

    predicted: Belief
    expected: Belief
    filtered: Belief
    reaches: tuple[Any, ...]  # for each of those three, the rows that are flat
    evidence: Evidence
    totals: Totals


class State(NamedTuple):
    """What one step hands to the next."""

    predicted: Belief
    last: Belief | None  # the filtered belief before it, if that is wanted at the end
    sums: Any
    scale: la.Matrix  # the largest size of each output so far, to judge rounding by
    moving: Array | None  # whether the covariance still changes, if the style `settles`


def _synced(belief: Belief, style: Style) -> Belief:
    """A belief whose covariance, if it has both, takes its value from its root."""
    if style.synced and style.cov and style.root:
        return belief._replace(cov=_belief.covariance(belief))
    return belief


def _no_passengers(belief: Belief) -> tuple[Belief, None]:
    return _belief.narrowed(belief), None


def run(
    system: System,
    y: Float[Array, "T m"],
    style: Style,
    report: Callable[[Step], Any] = lambda step: None,
    board: Callable[[Belief], Belief] = lambda belief: belief,
    alight: Callable[[Belief], tuple[Belief, Any]] = _no_passengers,
    keep_last: bool = False,
) -> tuple[Totals, Belief, Any]:
    """Filter a series: its totals, a final belief, and what `report` and `alight` say of each step.

    The final belief is the last filtered one if `keep_last`, else the prediction beyond it.
    `board` may add passengers to each predicted belief, and `alight` takes them off the next.
    """
    motion, motion_parts = prepare(system.transition, style.entries)
    sensor, sensor_parts = prepare(system.observation, style.entries)
    start, dtype = system.start.belief(style.entries, style.cov, style.root), y.dtype

    def step(state: State, now: Any) -> tuple[State, Any]:
        y, motion_now, sensor_now, plan = now
        seen = la.negate(la.is_nan(y if style.gaps else la.constant(np.zeros(len(y)), y)))

        predicted = _synced(state.predicted, style)
        belief = board(predicted)
        through = sensor(belief, sensor_now)
        y = wrapped(y, system.observation.angles, through.mean)
        absorbed = plan and plan.absorbed
        belief, expected, evidence = _belief.observe(belief, through, y, seen, absorbed)
        belief = belief._replace(mean=wrapped(belief.mean, system.transition.angles))
        filtered = _synced(belief, style)
        following, left = alight(_belief.propagate(filtered, motion(filtered, motion_now)))

        scale = state.scale
        if system.observation.may_be_exact:
            scale = la.frozen(la.maximum(scale, la.where(seen, abs(y), 0.0)))
        totals = _belief.totals(evidence, scale, dtype)
        beliefs = predicted, expected, filtered
        reaches = plan[1:] if plan else tuple(b.flat and b.flat.reach for b in beliefs)
        last = _belief.narrowed(filtered) if keep_last else None
        after = State(following, last, _add(state.sums, totals, dtype), scale, state.moving)
        return after, (report(Step(*beliefs, reaches, evidence, totals)), left)

    def spelled(x: Array) -> la.Matrix:
        return la.to_entries(x, per_step=True) if style.entries else x

    plan = None
    if style.flat == "planned":
        parts = system.start.basis, system.transition.matrix, system.observation.matrix
        seen = ~jnp.isnan(y) if style.gaps else jnp.ones(y.shape, bool)
        plan, *ends = planned(*jax.lax.stop_gradient(parts), seen)
        plan = plan._replace(absorbed=jax.tree.map(spelled, plan.absorbed))
    start = start if style.flat == "carried" else start._replace(flat=None)

    zero = la.constant(0.0, start.mean)[()]
    first = State(
        predicted=start,
        last=start if keep_last else None,
        sums=(Totals(zero, zero, zero, zero, zero), (zero, zero)),
        scale=la.constant(np.zeros(y.shape[1]), start.mean),
        moving=jnp.asarray(True) if style.settles else None,
    )
    state, reports = la.scan(
        settling(step) if style.settles else step,
        first,
        (spelled(y), motion_parts, sensor_parts, plan),
        length=len(y),
        dtype=dtype,
        block=math.isqrt(len(y)) if style.blocked else None,
    )
    final = state.last or state.predicted
    final = final._replace(flat=ends[0 if keep_last else 1]) if plan else final
    return Totals(*(la.to_dense(x, dtype) for x in state.sums[0])), final, reports


def _add(sums: Any, more: Totals, dtype: Any) -> Any:
    """Add a step's totals; in float32 by Kahan's method, or long series would lose digits."""
    totals, lost = sums
    if dtype != np.float32:
        return Totals(*(a + b for a, b in zip(totals, more, strict=True))), lost
    terms = [b + carried for b, carried in zip(more[:2], lost, strict=True)] + list(more[2:])
    after = Totals(*(a + b for a, b in zip(totals, terms, strict=True)))
    return after, tuple(la.frozen(terms[i] - (after[i] - totals[i])) for i in range(2))
