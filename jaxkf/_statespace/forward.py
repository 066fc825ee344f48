"""The filter loop, for linear and nonlinear models alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._gaussian import kalman
from .._gaussian.form import Form
from .._gaussian.kalman import Belief, Map, Observed, Totals, Update
from .._gaussian.noise import upper_root
from .._running import Plan
from . import outliers
from .stage import wrapped
from .steady import with_steady_state
from .system import System


class Time(NamedTuple):
    """A step's index; whether it is padding; and whether flat states still wait for a first row."""

    index: Array  # type: ignore[assignment]
    padding: Array | None
    waiting: Array | None


def clock(system: System, steps: int) -> Time:
    """The `Time` of every step."""
    t, moves, waiting = jnp.arange(steps, dtype=jnp.int32), system.moves, system.waiting
    flags = None if moves is None else t >= moves, waiting and t < waiting.steps
    return Time(t, *jax.tree.map(lambda x: x.astype(system.start.cov.dtype), flags))


class Step(NamedTuple):
    """What happened at one step."""

    t: Time
    predicted: Belief
    sensor: Map
    observed: Observed
    update: Update
    change: la.Matrix  # in the mean, before any angle was wrapped
    filtered: Belief
    motion: Map
    following: Belief


class State(NamedTuple):
    """What one step hands to the next."""

    belief: Belief
    totals: Totals
    lost: Any  # what rounding has kept out of the totals so far
    scale: Array  # the largest size of each output so far


class Result(NamedTuple):
    """The totals, the belief beyond the last step, and what was kept along the way."""

    totals: Totals
    final: Belief
    reports: Any
    links: Any


def run(
    form: Form,
    plan: Plan,
    system: System,
    y: Float[Array, "T m"],
    report: Callable[[Step], Any],
    smoothing: bool = False,
) -> Result:
    """Filter a series, and keep what `report` says of each step."""
    transition, observation = (stage.prepared() for stage in system.stages)

    def step(state: State, now: Any, gains: Any = None) -> tuple[State, Step]:
        t, y, motion_now, sensor_now, absorbed = now
        predicted = state.belief

        sensor = observation.at(form, predicted, sensor_now)
        observed = _observed(system, y, sensor, state.scale)._replace(absorbed=absorbed)
        if system.observation.dof is None:
            updated, update = kalman.update(form, plan, predicted, sensor, observed, gains)
        else:
            noise = system.observation, observation.scale(sensor_now)
            updated, update = outliers.update(form, plan, predicted, sensor, observed, *noise)
        filtered = updated._replace(mean=wrapped(updated.mean.T, system.transition.angles).T)

        motion = transition.at(form, filtered, motion_now)
        following = kalman.predict(form, plan, filtered, motion)
        following = _held(form, plan, system, t, filtered, following, smoothing)

        change = updated.mean - predicted.mean
        done = Step(t, predicted, sensor, observed, update, change, filtered, motion, following)
        return State(following, *_add(state, update.totals, y.dtype), observed.scale), done

    def narrow(state: State, _: None) -> tuple[State, Any]:
        cov = state.belief.cov
        cov, link = form.linked(cov) if smoothing else (form.narrowed(cov), None)
        return state._replace(belief=state.belief._replace(cov=cov)), link

    belief = _start(form, plan, system)
    zero = la.zeros((), form.variances(belief.cov))[()]
    first = State(belief, Totals(*[zero] * len(Totals._fields)), (zero, zero), jnp.zeros_like(y[0]))
    rows = clock(system, len(y)), y, transition.varying, observation.varying, system.absorbed
    reported = with_steady_state if plan.settles else _reporting
    state, reports, links = reported(form, plan, step, narrow, report, first, rows)
    totals = Totals(*(la.to_dense(x, y.dtype) for x in state.totals))
    return Result(totals, state.belief, reports, links)


def _reporting(
    form: Form, plan: Plan, step: Any, narrow: Any, report: Any, first: State, rows: Any
) -> Any:
    def reported(state: State, now: Any) -> tuple[State, Any]:
        state, done = step(state, now)
        return state, report(done)

    return plan.over_steps(reported, narrow, first, rows, form.dtype)


def standardized(innovation: la.Matrix, precision: la.Matrix) -> la.Matrix:
    """Innovations, of one step or all, scaled to be standard normal; zero without a variance."""
    precision = la.like(precision, innovation)[..., None]
    return la.where(la.greater(precision, 0.0), innovation, 0.0) * la.safe_sqrt(precision)


def _start(form: Form, plan: Plan, system: System) -> Belief:
    start, dtype = system.start, form.dtype
    cov = la.Sparse(la.symmetric(start.cov), start.pattern)
    if start.root is None:
        root = upper_root(cov, dtype)
    else:
        upper = np.where(np.tri(len(start.cov), k=-1), 0.0, np.array(None))
        root = la.Sparse(la.frozen(start.root), la.as_pattern(upper))
    mean = start.mean if start.mean.ndim == 2 else start.mean[:, None]
    cov, root = la.mirrored(plan.covariance(cov, dtype)), plan.covariance(root, dtype)
    return Belief(plan.mean(mean), form.of(cov, root), start.basis)


def _observed(system: System, y: Array, sensor: Map, scale: Array) -> Observed:
    seen = system.seen(y)
    if system.observation.may_be_exact:
        scale = la.frozen(jnp.maximum(scale, la.where(seen, abs(y), 0.0)))
    if angles := system.observation.angles:
        y = wrapped(la.like(y, sensor.offset), angles, sensor.offset)
    return Observed(y, seen.astype(scale.dtype), scale)


def still(system: System, t: Time, spelling: la.Matrix, flat_too: bool = True) -> Any:
    """The states that step t leaves as they are: all in the padding, and flat ones that wait."""

    def flag(x: Any) -> la.Matrix:
        return la.greater(la.like(x, spelling), 0.0)

    waiting, size = system.waiting if flat_too else None, system.transition.shape[0]
    if system.moves is None and waiting is None:
        return None
    states = la.greater(la.zeros((size,), spelling), 0.0)
    if system.moves is not None:
        states = states | flag(t.padding)
    if waiting is not None:
        states = states | (la.greater(waiting.states.like(spelling), 0.0) & flag(t.waiting))
    return states


def _held(
    form: Form, plan: Plan, system: System, t: Time, old: Belief, new: Belief, smoothing: bool
) -> Belief:
    """The new belief, but for the states that are `still`.

    A finite part added to flat states changes nothing, so it waits too rather than grow. Only
    the smoother needs it, to say what those states were before the first observed row.
    """
    if (states := still(system, t, new.mean)) is None:
        return new

    def held() -> Belief:
        mean, cov, basis = new
        rows, finite = states[:, None], still(system, t, form.variances(cov), not smoothing)
        if smoothing:
            rows = rows & la.greater(la.constant(np.arange(mean.shape[1])[None, ::-1], mean), 0.0)
            rows = rows if finite is None else rows | la.like(finite, mean)[:, None]
        if basis is not None:
            basis = la.where(still(system, t, basis)[:, None], old.basis, basis)
        cov = cov if finite is None else form.where(finite, old.cov, cov)
        return Belief(la.where(rows, old.mean, mean), cov, basis)

    return plan.seldom(states, held, new)


def _add(state: State, more: Totals, dtype: Any) -> tuple[Totals, Any]:
    """Add a step's totals; in float32 by Kahan's method, or long series would lose digits."""
    totals, lost = state.totals, state.lost
    if dtype != np.float32:
        return Totals(*(a + b for a, b in zip(totals, more, strict=True))), lost
    terms = [b + carried for b, carried in zip(more[:2], lost, strict=True)] + list(more[2:])
    after = Totals(*(a + b for a, b in zip(totals, terms, strict=True)))
    return after, tuple(la.frozen(terms[i] - (after[i] - totals[i])) for i in range(2))
