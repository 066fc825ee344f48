"""Laplace's approximation, for a linear model whose family is a `Density`.

Around any signal, each log density is to second order that of a Gaussian observation, its
*stand-in*. Smoothing the stand-ins is one step of Newton's method towards the posterior's mode, and
at the mode their model is the approximation (Durbin and Koopman, 2012, chapter 10). Every pass here
is that of a linear Gaussian model, so a flat start is exact. With fixed weights it is a GLM's fit.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .. import _running as running
from .._pytree import changed
from .._status import Status, first_status
from .families import Density, Family
from .families.custom import Custom
from .families.density import Derivatives, Observed
from .families.matching import floored
from .passes import tasks
from .summary import Summary
from .system import System

Steps = Float[Array, "T m"]

Gaussian = Callable[[System, Steps], Summary]
"""The likelihood of a linear Gaussian system."""

# Newton's method takes at most so many steps, and halves each at most so many times.
_MOST_STEPS, _MOST_HALVINGS = 100, 60

# One more step is taken after the first that moves the signal by less than this squared distance,
# in standard deviations of the noise.
_TOLERANCE = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-9}

# A signal that runs away to infinity ends with a variance of about one over that, far above this.
_BOUNDLESS_VARIANCE = {np.dtype(np.float32): 1e2, np.dtype(np.float64): 1e6}


class Mode(NamedTuple):
    """The posterior's mode, and the approximation there.

    Attributes:
        leverage: for each observation, its signal's posterior variance over its stand-in's noise.
        at_infinity: the observations whose signal has no mode, such as those of a weekday that is
            always zero. In the limit their density is one, so the likelihood leaves them out.
    """

    signal: Steps
    leverage: Steps
    at_infinity: Bool[Array, "T m"]
    summary: Summary


def run(
    gaussian: Gaussian,
    task: Any,
    run_task: Callable[..., Any],
    system: System,
    y: Steps,
    *more: Any,
) -> Any:
    """The result of one of the `tasks`, which `run_task` runs on any other system."""
    if task is tasks.likelihood:
        return _likelihood(gaussian, system, y)
    if task is tasks.filter:  # It matches moments step by step, which cannot see these faults.
        summary, found = run_task(system, y)
        fault: Status | None
        fault = first_status((jnp.any(_data(system, y).impossible), Status.INVALID_DATA))
        if not (system.initial.is_finite and _family(system).is_log_concave):
            fault = _search(gaussian, *jax.lax.stop_gradient((system, y))).summary.fault
        return summary._replace(fault=fault), found

    mode = mode_of(gaussian, system, y)
    summary, marginals, *rest = run_task(*stand_in_at(mode, system, y, task is tasks.smooth), *more)
    summary = mode.summary._replace(unidentified=summary.unidentified, imprecise=summary.imprecise)
    if task is tasks.forecast:  # A count whose signal has run away is sure to be at its limit.
        away = marginals.cov.diagonal(0, -2, -1) > _BOUNDLESS_VARIANCE[y.dtype]
        away &= jnp.any(mode.at_infinity, axis=0, keepdims=True)
        marginals = marginals._replace(
            cov=la.where(away[:, :, None] | away[:, None, :], 0.0, marginals.cov)
        )
    return summary, marginals, *rest


def stand_in_at(mode: Mode, system: System, y: Steps, keeps_mode: bool) -> tuple[System, Steps]:
    """A Gaussian system and its observations, whose posterior approximates the true one.

    If it `keeps_mode`, its mean is the mode, and its covariance is from Fisher's information, as a
    GLM's is. Otherwise the mean is corrected for the skewness, which a forecast needs: the mean of
    exp(signal) would be too high by half the signal's variance.
    """
    data = _data(system, y)
    slope, information = _derivatives(data, mode.signal)
    if keeps_mode:
        expected = data.family.expected_information(data.y, mode.signal)
        information = _usable(data, Derivatives(slope, expected)).information
    else:
        slope += _skewness(data, mode)
    return _stand_in(system, data.seen, mode.signal + slope / information, information)


# The stand-ins.


def _family(system: System) -> Density:
    assert isinstance(system.family, Density)
    return system.family


def _data(system: System, y: Steps) -> Observed:
    return _family(system).given(y)


def _derivatives(data: Observed, signal: Steps) -> Derivatives:
    return _usable(data, data.family.derivatives(data.y, signal))


def _usable(data: Observed, derivatives: Derivatives) -> Derivatives:
    """The derivatives, with an information that is safely above zero."""
    slope, information = (la.where(data.seen, x, 0.0) for x in derivatives)
    count = jnp.maximum(jnp.sum(data.seen, axis=0, keepdims=True, dtype=slope.dtype), 1)
    typical = jnp.sum(abs(information), axis=0, keepdims=True) / count
    # Where the density is convex, a step that takes it to be as concave goes the right way.
    information = floored(abs(information), slope, la.where(typical > 0, typical, 1.0))
    information = jnp.maximum(information, la.negligible(slope.dtype) ** 0.5)
    return Derivatives(slope, la.where(data.seen, information, 1.0))


def _stand_in(system: System, used: Array, y: Steps, information: Steps) -> tuple[System, Steps]:
    """The Gaussian system that observes each signal with this information, and its observations."""
    # Where nothing is observed there is no noise, so that a forecast is that of the signal.
    return _with_noise(system, la.where(used, 1 / information, 0.0)), la.where(used, y, np.nan)


def _with_noise(system: System, variances: Steps) -> System:
    cov = la.where(np.eye(system.outputs, dtype=bool)[None], variances[:, None, :], 0.0)
    return changed(system, family=Family(), observation=changed(system.observation, cov=cov))


class _Smoothed(NamedTuple):
    """What smoothing the stand-ins gives.

    Attributes:
        move: Newton's step in the signal.
        pull: minus the slope of the log prior in the signal, after that step.
    """

    move: Steps
    pull: Steps
    leverage: Steps
    summary: Summary


def _smoothed(
    gaussian: Gaussian, system: System, used: Array, signal: Steps, derivatives: Derivatives
) -> _Smoothed:
    """The score in y is -u, and that in R is (u² - D) / 2, so no covariance need be kept.

    The smoothed signal is then y - R u, with the variance R - R D R (de Jong, 1989).
    """
    slope, information = derivatives

    def log_likelihood(y: Steps, variances: Steps) -> tuple[Array, Summary]:
        summary = gaussian(_with_noise(system, variances), y)
        return summary.log_likelihood, summary

    y = la.where(used, signal + slope / information, np.nan)
    (in_y, in_R), summary = jax.grad(log_likelihood, (0, 1), has_aux=True)(y, 1 / information)
    move, leverage = (slope + in_y) / information, 1 - (in_y * in_y - 2 * in_R) / information
    move, pull, leverage = (la.where(used, x, 0.0) for x in (move, -in_y, leverage))
    return _Smoothed(move, pull, leverage, summary)


def _log_ratio(data: Observed, used: Array, signal: Steps) -> Array:
    """The sum of the log densities at a signal, less that of their stand-ins."""
    slope, information = _derivatives(data, signal)
    stand_in = (jnp.log(information / (2 * math.pi)) - slope / information * slope) / 2
    return jnp.sum(la.where(used, data.family.log_density(data.y, signal) - stand_in, 0.0))


def _skewness(data: Observed, mode: Mode) -> Steps:
    """Half the signal's variance times the third derivative of its log density.

    It is the slope of the approximate log-likelihood in the place where it is taken.
    """

    def log_information(signal: Steps) -> Steps:
        return jnp.log(_derivatives(data, signal).information)

    slope = jax.jvp(log_information, (mode.signal,), (jnp.ones_like(mode.signal),))[1]
    return -mode.leverage * slope / 2


# The search for the mode.


class _Search(NamedTuple):
    signal: Steps
    pull: Steps  # Minus the slope of the log prior there.
    information: Steps  # That at the signal before this one.
    distance: Array  # The squared length of the step from there.
    steps: Array
    settled: Array  # Whether that step was so short that this signal is the mode.
    done: Array
    at_infinity: Array
    leverage: Steps
    summary: Summary


def _search(gaussian: Gaussian, system: System, y: Steps) -> Mode:
    data, dtype = _data(system, y), y.dtype
    tolerance = _TOLERANCE[dtype]

    def step(now: _Search) -> _Search:
        slope, information = _derivatives(data, now.signal)
        # A signal with no mode moves by about one at every step, which divides its information by
        # e. The steps then look short only because that information is below their `distance`.
        # At a true mode, no information changes by a tenth in the last step.
        negligible = data.seen & (information < 2 * now.distance + tolerance)
        moving = abs(information - now.information) > 0.1 * now.information
        at_infinity = now.settled & jnp.any(negligible & moving) & negligible

        # The starts are no path of the model, so the first step cannot be shortened. Unless each
        # is near its own observation's peak, that step only smooths them.
        is_first = now.steps == 0
        only_smooths = is_first & isinstance(data.family, Custom)
        derivatives = Derivatives(la.where(only_smooths, 0.0, slope), information)
        found = _smoothed(gaussian, system, data.seen & ~at_infinity, now.signal, derivatives)
        rounding = la.rounding(dtype) * (abs(now.signal) + abs(slope) / information)
        distance = jnp.sum(information * jnp.maximum(abs(found.move) - rounding, 0) ** 2)
        # Near the mode each step is far shorter than the last, unless all that is left is rounding.
        stalled = (distance < tolerance**0.5) & (distance >= now.distance)
        settled = ~is_first & ((distance < tolerance) | stalled)

        done = now.settled | ~jnp.isfinite(distance) | (now.steps >= _MOST_STEPS)
        share = _share_of_step(data, now, found, is_safe=is_first | settled | done)
        return _Search(
            signal=la.where(done, now.signal, now.signal + share * found.move),
            pull=now.pull + share * (found.pull - now.pull),
            information=information,
            distance=la.where(is_first, np.inf, distance),
            steps=now.steps + 1,
            settled=now.settled | (settled & ~done),
            done=done,
            at_infinity=at_infinity,
            leverage=found.leverage,
            summary=found.summary,
        )

    start, zeros = la.stop_gradient(data.family.start(data.y, data.seen)), jnp.zeros_like(y)
    no, summary = jnp.zeros((), bool), Summary.blank(dtype)
    first = _Search(
        signal=start,
        pull=zeros,
        information=zeros,
        distance=jnp.full((), np.inf, dtype),
        steps=jnp.zeros((), jnp.int32),
        settled=no,
        done=no,
        at_infinity=jnp.zeros(y.shape, bool),
        leverage=zeros,
        summary=summary,
    )
    last = jax.lax.while_loop(lambda now: ~now.done, step, first)
    return Mode(last.signal, last.leverage, last.at_infinity, _summary(data, last))


def _share_of_step(data: Observed, now: _Search, found: _Smoothed, is_safe: Array) -> Array:
    """One, or else the first of a half, a quarter and so on that raises the log posterior."""
    family, move = data.family, found.move

    def try_share(state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = state[0]
        before, after = (
            la.where(data.seen, family.log_kernel(data.y, x), 0.0)
            for x in (now.signal, now.signal + share * move)
        )
        # The log prior is quadratic, so its change follows from its slopes at the two ends.
        prior = share * move * (now.pull + share / 2 * (found.pull - now.pull))
        rounding = la.rounding(move.dtype) * (abs(before) + abs(now.pull * now.signal))
        rises = jnp.sum(after - before - prior + rounding) >= 0
        rises |= share < 2.0**-_MOST_HALVINGS
        return la.where(rises, share, share / 2), rises

    def searched() -> Array:
        return jax.lax.while_loop(lambda state: ~state[1], try_share, (whole, is_safe))[0]

    whole, is_safe = jnp.ones((), move.dtype), is_safe | jnp.all(abs(move) < family.safe_step)
    return jax.lax.cond(running.any_series(~is_safe), searched, lambda: whole)


def _summary(data: Observed, last: _Search) -> Summary:
    """The approximate likelihood at the end of a search, and what is wrong with it, if anything."""
    family, summary = data.family, last.summary
    value = summary.log_likelihood + _log_ratio(data, data.seen & ~last.at_infinity, last.signal)

    convex = jnp.zeros((), bool)
    if isinstance(family, Custom):
        information = la.where(data.seen, family.derivatives(data.y, last.signal).information, 0.0)
        least = -(la.rounding(value.dtype) ** 0.5) * jnp.mean(abs(information))
        convex = jnp.any((information < least) | (data.seen & family.is_convex_somewhere(data.y)))
    fault = first_status(
        (jnp.any(data.impossible), Status.INVALID_DATA),
        (convex, Status.NOT_LOG_CONCAVE),
        (~jnp.isfinite(value), Status.NOT_FINITE),
        (~last.settled, Status.NOT_CONVERGED),
        (jnp.any(last.at_infinity), Status.UNBOUNDED),
    )
    value = la.where(fault.ok | (fault == Status.UNBOUNDED), value, np.nan)
    # The family fixes the size of the noise, so a fit must not take these squares for a guide.
    totals = summary.totals._replace(squares=summary.totals.ordinary)
    return summary._replace(log_likelihood=value, totals=totals, fault=fault)


# Derivatives. They come from the condition that holds at the mode, not from the search's steps.


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def mode_of(gaussian: Gaussian, system: System, y: Steps) -> Mode:
    return _search(gaussian, system, y)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _likelihood(gaussian: Gaussian, system: System, y: Steps) -> Summary:
    """`mode_of` without the mode, whose own derivative takes far longer to trace."""
    return _search(gaussian, system, y).summary


@functools.partial(_likelihood.defjvp, symbolic_zeros=True)
def _likelihood_jvp(gaussian: Gaussian, args: Any, tangents: Any) -> tuple[Summary, Summary]:
    mode = mode_of(gaussian, *args)
    return mode.summary, _tangent_of_summary(gaussian, mode, args, running.nonzero(tangents))


@functools.partial(mode_of.defjvp, symbolic_zeros=True)
def _mode_jvp(gaussian: Gaussian, args: Any, tangents: Any) -> tuple[Mode, Mode]:
    mode, tangents = mode_of(gaussian, *args), running.nonzero(tangents)

    def newton(system: System, y: Steps, signal: Steps) -> _Smoothed:
        data = _data(system, y)
        used = data.seen & ~mode.at_infinity
        return _smoothed(gaussian, system, used, signal, _derivatives(data, signal))

    # To first order, where a step of Newton's from near the mode ends does not depend on its start.
    signal = running.jvp_of(lambda system, y: newton(system, y, mode.signal).move, args, tangents)[
        1
    ]
    leverage = running.jvp_of(
        lambda *x: newton(*x).leverage, (*args, mode.signal), (*tangents, signal)
    )[1]
    summary = _tangent_of_summary(gaussian, mode, args, tangents)
    return mode, Mode(signal, leverage, running.zero_tangent(mode.at_infinity), summary)


def _tangent_of_summary(gaussian: Gaussian, mode: Mode, args: Any, tangents: Any) -> Summary:
    """The likelihood changes as it would at a fixed signal, and also because the mode moves.

    Let G(y) be the stand-ins' log-likelihood and s the `_skewness`, held constant. The first change
    is that of G(y) + `_log_ratio`. The second is that of s · mode, and the mode is y + R ∇G(y). So
    with d = R s, we want the derivative of

        G(y) + d · ∇G(y) + s · y + `_log_ratio`.

    G is quadratic in y, so its first two terms are exactly (4 G(y + d / 2) - G(y - d)) / 3. Only
    the closed-form score of G is then needed. Of y = signal + slope / information, only the second
    term changes.
    """
    data = _data(*args)
    skewness = _skewness(data, mode)

    def same_slope(system: System, y: Steps) -> Array:
        data = _data(system, y)
        used, (slope, information) = data.seen & ~mode.at_infinity, _derivatives(data, mode.signal)

        def shifted(multiple: Array) -> Array:
            y = mode.signal + (slope + multiple * skewness) / information
            return gaussian(*_stand_in(system, used, y, information)).log_likelihood

        forward, back = jax.vmap(shifted)(jnp.array([0.5, -1.0], y.dtype))
        value_and_slope = (4 * forward - back) / 3
        of_y = jnp.sum(la.where(used, skewness * slope / information, 0.0))
        return value_and_slope + of_y + _log_ratio(data, used, mode.signal)

    change = running.jvp_of(same_slope, args, tangents)[1]
    return running.zero_tangent(mode.summary)._replace(log_likelihood=change)
