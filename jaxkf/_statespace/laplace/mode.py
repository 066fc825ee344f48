"""The posterior's mode by Newton's method, with steps that are halved if they overshoot.

Those steps are never differentiated. The derivatives of the mode and of the likelihood follow from
the condition that holds at the mode.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ... import _linalg as la
from ... import _running as running
from ..._gaussian.likelihood import Totals
from ..._status import Status, first_status
from ..families.custom import CustomFamily
from ..summary import Summary
from ..system import System
from .stand_ins import GaussianLikelihood, Smoothed, StandIns, Steps, select

_MAX_NEWTON_STEPS, _MAX_HALVINGS = 100, 60

# One more step is taken after the first that moves the signal by less than this squared distance,
# in standard deviations of the noise.
_TOLERANCE = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-9}
_CREEP_SHARE = 1e-4  # Signals that still creep to their mode are followed to this share of that.
# A signal is never taken to run away while the squared length of its step is above this.
_LONGEST_RUNAWAY = 5e-3


class Mode(NamedTuple):
    """The posterior's mode, and the approximation there."""

    signal: Steps
    leverage: Steps
    # The observations whose signal has no mode, such as those of a weekday that is always zero.
    # In the limit their density is one, so the likelihood leaves them out.
    at_infinity: Bool[Array, "T m"]
    summary: Summary


class _Search(NamedTuple):
    mode: Mode  # The best so far.
    pull: Steps  # Minus the slope of the log prior there.
    information: Steps  # The information at the signal before this one.
    distance: Array  # The squared length of the step from there.
    steps: Array
    settled: Array  # Whether that step was so short that this signal is the mode.
    flat_fixed: Array  # How many flat directions the data fix; zero once none can run away.
    done: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def mode_of(gaussian: GaussianLikelihood, system: System, y: Steps) -> Mode:
    data, dtype = StandIns(gaussian, system, y), y.dtype
    tolerance = _TOLERANCE[dtype]

    def step(now: _Search) -> _Search:
        signal = now.mode.signal
        slope, information = data.derivatives(signal)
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
        used = data.seen & ~at_infinity
        found = data.smoothed(used, signal, jnp.where(only_smooths, 0.0, slope), information)
        rounding = la.rounding(dtype) * (abs(signal) + abs(slope) / information)
        distance = jnp.sum(information * jnp.maximum(abs(found.move) - rounding, 0) ** 2)
        # Near the mode each step is far shorter than the last, unless all that is left is rounding.
        stalled = (distance < tolerance**0.5) & (distance >= now.distance)
        settled = ~is_first & ((distance < tolerance) | stalled)

        # Only a flat state can run away. Zeros under a wide prior creep too, but towards a mode.
        diffuse = found.summary.totals.diffuse
        flat_fixed = jnp.where(is_first, diffuse, now.flat_fixed)
        creep = jnp.where(creeping & (abs(found.move) > 0.05), found.move, 0.0)
        settled &= (flat_fixed > 0) | jnp.all(creep == 0) | (distance < tolerance * _CREEP_SHARE)
        # Beside large counts, rounding would hide such a signal before its steps were short.
        visible = jnp.minimum(np.finfo(dtype).eps * jnp.sum(information) / 20, _LONGEST_RUNAWAY)
        settled |= (flat_fixed > 0) & (distance < visible) & jnp.any(abs(creep) > 0.5)

        done = now.settled | ~jnp.isfinite(distance) | (now.steps >= _MAX_NEWTON_STEPS)
        share = _share_of_step(data, now, found, is_safe=is_first | settled | done)
        signal = jnp.where(done, signal, signal + share * found.move)
        after = _Search(
            mode=Mode(signal, found.leverage, at_infinity, found.summary),
            pull=now.pull + share * (found.pull - now.pull),
            information=information,
            distance=jnp.where(is_first, np.inf, distance),
            steps=now.steps + 1,
            settled=now.settled | (settled & ~done),
            flat_fixed=flat_fixed,
            done=done,
        )
        # If the other observations still fix every flat state, there is a mode after all.
        has_mode = jnp.any(at_infinity) & (diffuse == flat_fixed)
        return select(has_mode, now._replace(settled=no, flat_fixed=0 * flat_fixed), after)

    start, zeros = jax.lax.stop_gradient(data.family.start(data.y, data.seen)), jnp.zeros_like(y)
    no, zero = jnp.zeros((), bool), jnp.zeros((), dtype)
    nothing = Summary(zero, Totals.zero(dtype), no, no)
    first = _Search(
        mode=Mode(start, zeros, jnp.zeros(y.shape, bool), nothing),
        pull=zeros,
        information=zeros,
        distance=jnp.full((), np.inf, dtype),
        steps=jnp.zeros((), jnp.int32),
        settled=no,
        flat_fixed=zero,
        done=no,
    )
    last = jax.lax.while_loop(lambda now: ~now.done, step, first)
    return last.mode._replace(summary=_summary(data, last))


def _share_of_step(data: StandIns, now: _Search, found: Smoothed, is_safe: Array) -> Array:
    """One, or else the first of a half, a quarter and so on that raises the log posterior."""
    family, signal, move = data.family, now.mode.signal, found.move

    def try_share(state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = state[0]
        before, after = (
            jnp.where(data.seen, family.log_kernel(data.y, x), 0.0)
            for x in (signal, signal + share * move)
        )
        # The log prior is quadratic, so its change follows from its slopes at the two ends.
        prior = share * move * (now.pull + share / 2 * (found.pull - now.pull))
        rounding = la.rounding(move.dtype) * (abs(before) + abs(now.pull * signal))
        rises = jnp.sum(after - before - prior + rounding) >= 0
        rises |= share < 2.0**-_MAX_HALVINGS
        return jnp.where(rises, share, share / 2), rises

    def searched() -> Array:
        return jax.lax.while_loop(lambda state: ~state[1], try_share, (whole, is_safe))[0]

    whole, is_safe = jnp.ones((), move.dtype), is_safe | jnp.all(abs(move) < family.safe_step)
    return jax.lax.cond(running.any_series(~is_safe), searched, lambda: whole)


def _summary(data: StandIns, last: _Search) -> Summary:
    """The approximate likelihood at the end of a search, and what is wrong with it, if anything."""
    family, (signal, _, at_infinity, summary) = data.family, last.mode
    value = summary.log_likelihood + data.log_ratio(data.seen & ~at_infinity, signal)

    convex = jnp.zeros((), bool)
    if isinstance(family, CustomFamily):
        information = jnp.where(data.seen, family.derivatives(data.y, signal).information, 0.0)
        least = -(la.rounding(value.dtype) ** 0.5) * jnp.mean(abs(information))
        convex = jnp.any((information < least) | (data.seen & family.is_convex_somewhere(data.y)))
    fault = first_status(
        (jnp.any(data.impossible), Status.INVALID_DATA),
        (convex, Status.NOT_LOG_CONCAVE),
        (~jnp.isfinite(value), Status.NOT_FINITE),
        (~last.settled, Status.NOT_CONVERGED),
        (jnp.any(at_infinity), Status.UNBOUNDED),
    )
    value = jnp.where(fault.ok | (fault == Status.UNBOUNDED), value, np.nan)
    # The family fixes the size of the noise, so a fit must not take these squares for a guide.
    totals = summary.totals._replace(squares=summary.totals.ordinary)
    # Huge counts may disagree by more than their noise, and yet by less than the signal resolves.
    rounded = np.finfo(value.dtype).eps * jnp.sqrt(jnp.sum((last.pull * signal) ** 2))
    imprecise = summary.imprecise | (rounded > 1 + 1e-4 * abs(value))
    return summary._replace(log_likelihood=value, totals=totals, imprecise=imprecise, fault=fault)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def likelihood(gaussian: GaussianLikelihood, system: System, y: Steps) -> Summary:
    """`mode_of` without the mode, whose own derivative takes far longer to trace."""
    return mode_of(gaussian, system, y).summary


@functools.partial(likelihood.defjvp, symbolic_zeros=True)
def _likelihood_jvp(gaussian: GaussianLikelihood, args: Any, tangents: Any) -> Any:
    mode = mode_of(gaussian, *args)
    return mode.summary, _tangent_of_summary(gaussian, mode, args, running.nonzero(tangents))


@functools.partial(mode_of.defjvp, symbolic_zeros=True)
def _mode_jvp(gaussian: GaussianLikelihood, args: Any, tangents: Any) -> Any:
    mode, tangents = mode_of(gaussian, *args), running.nonzero(tangents)

    def newton(system: System, y: Steps, signal: Steps) -> Smoothed:
        data = StandIns(gaussian, system, y)
        return data.smoothed(data.seen & ~mode.at_infinity, signal, *data.derivatives(signal))

    # To first order, where a step of Newton's from near the mode ends does not depend on its start.
    _, signal = running.jvp_of(lambda s, y: newton(s, y, mode.signal).move, args, tangents)
    _, leverage = running.jvp_of(
        lambda *x: newton(*x).leverage, (*args, mode.signal), (*tangents, signal)
    )
    summary = _tangent_of_summary(gaussian, mode, args, tangents)
    return mode, Mode(signal, leverage, running.zero_tangent(mode.at_infinity), summary)


def _tangent_of_summary(
    gaussian: GaussianLikelihood, mode: Mode, args: Any, tangents: Any
) -> Summary:
    """The likelihood changes as it would at a fixed signal, and also because the mode moves.

    Let G(y) be the stand-ins' log-likelihood, and hold the skewness s constant. The first change
    is that of G(y) + `log_ratio`. The second is that of s · mode, and the mode is y + R ∇G(y). So
    with d = R s, we want the derivative of

        G(y) + d · ∇G(y) + s · y + `log_ratio`.

    G is quadratic in y, so its first two terms are exactly (4 G(y + d / 2) - G(y - d)) / 3. Only
    the closed-form score of G is then needed. Of y = signal + slope / information, only the second
    term changes.
    """
    # Half the signal's variance times the third derivative of its log density is the slope of the
    # approximate log-likelihood in the place where it is taken.
    skewness = -mode.leverage * StandIns(gaussian, *args).tilt(mode.signal) / 2

    def same_slope(system: System, y: Steps) -> Array:
        data = StandIns(gaussian, system, y)
        used = data.seen & ~mode.at_infinity
        slope, information = data.derivatives(mode.signal)

        def shifted(multiple: Array) -> Array:
            y = mode.signal + (slope + multiple * skewness) / information
            return gaussian(*data.observing(used, y, information)).log_likelihood

        forward, back = jax.vmap(shifted)(jnp.array([0.5, -1.0], y.dtype))
        value_and_slope = (4 * forward - back) / 3
        of_y = jnp.sum(jnp.where(used, skewness * slope / information, 0.0))
        return value_and_slope + of_y + data.log_ratio(used, mode.signal)

    change = running.jvp_of(same_slope, args, tangents)[1]
    return running.zero_tangent(mode.summary)._replace(log_likelihood=change)
