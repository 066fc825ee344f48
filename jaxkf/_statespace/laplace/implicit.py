"""The mode and the likelihood, differentiated through the condition that holds at the mode.

The steps of the search are never differentiated.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ... import _running as running
from ..summary import Summary
from ..system import System
from .search import search
from .stand_ins import (
    GaussianLikelihood,
    Mode,
    Smoothed,
    Steps,
    derivatives_at,
    log_ratio,
    observed_by,
    skewness_at,
    smoothed,
    stand_in,
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def mode_of(gaussian: GaussianLikelihood, system: System, y: Steps) -> Mode:
    return search(gaussian, system, y)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def likelihood(gaussian: GaussianLikelihood, system: System, y: Steps) -> Summary:
    """`mode_of` without the mode, whose own derivative takes far longer to trace."""
    return search(gaussian, system, y).summary


@functools.partial(likelihood.defjvp, symbolic_zeros=True)
def _likelihood_jvp(
    gaussian: GaussianLikelihood, args: Any, tangents: Any
) -> tuple[Summary, Summary]:
    mode = mode_of(gaussian, *args)
    return mode.summary, _tangent_of_summary(gaussian, mode, args, running.nonzero(tangents))


@functools.partial(mode_of.defjvp, symbolic_zeros=True)
def _mode_jvp(gaussian: GaussianLikelihood, args: Any, tangents: Any) -> tuple[Mode, Mode]:
    mode, tangents = mode_of(gaussian, *args), running.nonzero(tangents)

    def newton(system: System, y: Steps, signal: Steps) -> Smoothed:
        data = observed_by(system, y)
        used = data.seen & ~mode.at_infinity
        return smoothed(gaussian, system, used, signal, derivatives_at(data, signal))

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

    Let G(y) be the stand-ins' log-likelihood, and hold s = `skewness_at` constant. The first change
    is that of G(y) + `log_ratio`. The second is that of s · mode, and the mode is y + R ∇G(y). So
    with d = R s, we want the derivative of

        G(y) + d · ∇G(y) + s · y + `log_ratio`.

    G is quadratic in y, so its first two terms are exactly (4 G(y + d / 2) - G(y - d)) / 3. Only
    the closed-form score of G is then needed. Of y = signal + slope / information, only the second
    term changes.
    """
    data = observed_by(*args)
    skewness = skewness_at(data, mode)

    def same_slope(system: System, y: Steps) -> Array:
        data = observed_by(system, y)
        used, (slope, information) = (
            data.seen & ~mode.at_infinity,
            derivatives_at(data, mode.signal),
        )

        def shifted(multiple: Array) -> Array:
            y = mode.signal + (slope + multiple * skewness) / information
            return gaussian(*stand_in(system, used, y, information)).log_likelihood

        forward, back = jax.vmap(shifted)(jnp.array([0.5, -1.0], y.dtype))
        value_and_slope = (4 * forward - back) / 3
        of_y = jnp.sum(jnp.where(used, skewness * slope / information, 0.0))
        return value_and_slope + of_y + log_ratio(data, used, mode.signal)

    change = running.jvp_of(same_slope, args, tangents)[1]
    return running.zero_tangent(mode.summary)._replace(log_likelihood=change)
