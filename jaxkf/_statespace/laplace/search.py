"""Newton's method for the posterior's mode, with steps that are halved if they overshoot."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import _linalg as la
from ... import _running as running
from ..._status import Status, first_status
from ..families.custom import CustomFamily
from ..families.density import Derivatives, Observed
from ..summary import Summary
from ..system import System
from .stand_ins import (
    GaussianLikelihood,
    Mode,
    Smoothed,
    Steps,
    derivatives_at,
    log_ratio,
    observed_by,
    smoothed,
)

_MAX_NEWTON_STEPS, _MAX_HALVINGS = 100, 60

# One more step is taken after the first that moves the signal by less than this squared distance,
# in standard deviations of the noise.
_TOLERANCE = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-9}
# Signals that still creep towards their mode are followed to this share of the tolerance.
_FURTHER = 1e-4
# A signal is never taken to run away while the squared length of its step is above this.
_LONGEST_RUNAWAY = 5e-3


class _Search(NamedTuple):
    signal: Steps
    pull: Steps  # Minus the slope of the log prior there.
    information: Steps  # That at the signal before this one.
    distance: Array  # The squared length of the step from there.
    steps: Array
    settled: Array  # Whether that step was so short that this signal is the mode.
    flat_fixed: Array  # How many flat directions the data fix; zero once none can run away.
    done: Array
    at_infinity: Array
    leverage: Steps
    summary: Summary


def search(gaussian: GaussianLikelihood, system: System, y: Steps) -> Mode:
    data, dtype = observed_by(system, y), y.dtype
    tolerance = _TOLERANCE[dtype]

    def step(now: _Search) -> _Search:
        slope, information = derivatives_at(data, now.signal)
        # A signal with no mode moves by about one at every step, which divides its information by
        # e. Its share of a step's `distance` is then about that information, so the steps only look
        # short. At a true mode, no information changes by a tenth in the last step.
        negligible = data.seen & (information < 2 * now.distance + tolerance)
        moving = abs(information - now.information) > 0.1 * now.information
        creeping = negligible & moving
        at_infinity = now.settled & (now.flat_fixed > 0) & jnp.any(creeping) & negligible

        # The starts are no path of the model, so the first step cannot be shortened. Unless each
        # is near its own observation's peak, that step only smooths them.
        is_first = now.steps == 0
        only_smooths = is_first & isinstance(data.family, CustomFamily)
        derivatives = Derivatives(jnp.where(only_smooths, 0.0, slope), information)
        found = smoothed(gaussian, system, data.seen & ~at_infinity, now.signal, derivatives)
        rounding = la.rounding(dtype) * (abs(now.signal) + abs(slope) / information)
        distance = jnp.sum(information * jnp.maximum(abs(found.move) - rounding, 0) ** 2)
        # Near the mode each step is far shorter than the last, unless all that is left is rounding.
        stalled = (distance < tolerance**0.5) & (distance >= now.distance)
        settled = ~is_first & ((distance < tolerance) | stalled)

        # Only a flat state can run away. Zeros under a wide prior creep too, but towards a mode.
        diffuse = found.summary.totals.diffuse
        flat_fixed = jnp.where(is_first, diffuse, now.flat_fixed)
        creep = jnp.where(creeping & (abs(found.move) > 0.05), found.move, 0.0)
        settled &= (flat_fixed > 0) | jnp.all(creep == 0) | (distance < tolerance * _FURTHER)
        # Beside large counts, rounding would hide such a signal before its steps were short.
        visible = jnp.minimum(np.finfo(dtype).eps * jnp.sum(information) / 20, _LONGEST_RUNAWAY)
        settled |= (flat_fixed > 0) & (distance < visible) & jnp.any(abs(creep) > 0.5)

        done = now.settled | ~jnp.isfinite(distance) | (now.steps >= _MAX_NEWTON_STEPS)
        share = _share_of_step(data, now, found, is_safe=is_first | settled | done)
        after = _Search(
            signal=jnp.where(done, now.signal, now.signal + share * found.move),
            pull=now.pull + share * (found.pull - now.pull),
            information=information,
            distance=jnp.where(is_first, np.inf, distance),
            steps=now.steps + 1,
            settled=now.settled | (settled & ~done),
            flat_fixed=flat_fixed,
            done=done,
            at_infinity=at_infinity,
            leverage=found.leverage,
            summary=found.summary,
        )
        # If the other observations still fix every flat state, there is a mode after all.
        has_mode = jnp.any(at_infinity) & (diffuse == flat_fixed)
        goes_on = now._replace(settled=no, flat_fixed=0 * flat_fixed)
        return jax.tree.map(lambda a, b: jnp.where(has_mode, a, b), goes_on, after)

    start, zeros = jax.lax.stop_gradient(data.family.start(data.y, data.seen)), jnp.zeros_like(y)
    no, summary = jnp.zeros((), bool), Summary.blank(dtype)
    first = _Search(
        signal=start,
        pull=zeros,
        information=zeros,
        distance=jnp.full((), np.inf, dtype),
        steps=jnp.zeros((), jnp.int32),
        settled=no,
        flat_fixed=jnp.zeros((), dtype),
        done=no,
        at_infinity=jnp.zeros(y.shape, bool),
        leverage=zeros,
        summary=summary,
    )
    last = jax.lax.while_loop(lambda now: ~now.done, step, first)
    return Mode(last.signal, last.leverage, last.at_infinity, _summary(data, last))


def _share_of_step(data: Observed, now: _Search, found: Smoothed, is_safe: Array) -> Array:
    """One, or else the first of a half, a quarter and so on that raises the log posterior."""
    family, move = data.family, found.move

    def try_share(state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = state[0]
        before, after = (
            jnp.where(data.seen, family.log_kernel(data.y, x), 0.0)
            for x in (now.signal, now.signal + share * move)
        )
        # The log prior is quadratic, so its change follows from its slopes at the two ends.
        prior = share * move * (now.pull + share / 2 * (found.pull - now.pull))
        rounding = la.rounding(move.dtype) * (abs(before) + abs(now.pull * now.signal))
        rises = jnp.sum(after - before - prior + rounding) >= 0
        rises |= share < 2.0**-_MAX_HALVINGS
        return jnp.where(rises, share, share / 2), rises

    def searched() -> Array:
        return jax.lax.while_loop(lambda state: ~state[1], try_share, (whole, is_safe))[0]

    whole, is_safe = jnp.ones((), move.dtype), is_safe | jnp.all(abs(move) < family.safe_step)
    return jax.lax.cond(running.any_series(~is_safe), searched, lambda: whole)


def _summary(data: Observed, last: _Search) -> Summary:
    """The approximate likelihood at the end of a search, and what is wrong with it, if anything."""
    family, summary = data.family, last.summary
    value = summary.log_likelihood + log_ratio(data, data.seen & ~last.at_infinity, last.signal)

    convex = jnp.zeros((), bool)
    if isinstance(family, CustomFamily):
        information = jnp.where(data.seen, family.derivatives(data.y, last.signal).information, 0.0)
        least = -(la.rounding(value.dtype) ** 0.5) * jnp.mean(abs(information))
        convex = jnp.any((information < least) | (data.seen & family.is_convex_somewhere(data.y)))
    fault = first_status(
        (jnp.any(data.impossible), Status.INVALID_DATA),
        (convex, Status.NOT_LOG_CONCAVE),
        (~jnp.isfinite(value), Status.NOT_FINITE),
        (~last.settled, Status.NOT_CONVERGED),
        (jnp.any(last.at_infinity), Status.UNBOUNDED),
    )
    value = jnp.where(fault.ok | (fault == Status.UNBOUNDED), value, np.nan)
    # The family fixes the size of the noise, so a fit must not take these squares for a guide.
    totals = summary.totals._replace(squares=summary.totals.ordinary)
    # Huge counts may disagree by more than their noise, and yet by less than the signal resolves.
    rounded = np.finfo(value.dtype).eps * jnp.sqrt(jnp.sum((last.pull * last.signal) ** 2))
    imprecise = summary.imprecise | (rounded > 1 + 1e-4 * abs(value))
    return summary._replace(log_likelihood=value, totals=totals, imprecise=imprecise, fault=fault)
