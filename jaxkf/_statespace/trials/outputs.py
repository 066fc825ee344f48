"""What the observations of many trials say of their states."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .panel import Outputs, Parts, States, Trials

_MAX_NEWTON_STEPS = 50
# Newton's method has found the mode once no signal moves further.
_MAX_MOVE = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-7}

Smoother = Callable[[Array, Outputs, Outputs], Any]
"""Smooths the states given H, each output's information w, and w (y - d)."""


class Expected(NamedTuple):
    """The expected log density of the observations is `log_density` plus `correction`.

    Attributes:
        log_density: that at the smoothed states.
        correction: the term of second order in the states' errors.
        precision: the curvature in each observation, given all the others.
    """

    log_density: Array
    correction: Array
    precision: Outputs


class GaussianOutputs:
    """Correlated noise is made independent by mixing the outputs."""

    def __init__(self, parts: Parts, trials: Trials) -> None:
        self.trials, H, variances = trials, parts.H, parts.R
        residuals = jnp.where(jnp.isnan(trials.y), 0, trials.y - trials.grouped(parts.d))
        if parts.R.ndim == 2:
            root = jnp.linalg.cholesky(parts.R)
            variances = jnp.diagonal(root) ** 2
            mix = solve_triangular(root, jnp.diag(jnp.diagonal(root)), lower=True, trans="T")
            H, residuals = mix.T @ H, residuals @ mix
        self.H, self.residuals, self.variances = H, residuals, variances
        self.weights = trials.seen / variances[None, None, None]

    def smoothed(self, smooth: Smoother, signal: None) -> tuple[Any, None, bool]:
        return smooth(self.H, self.weights, self.weights * self.residuals), None, True

    def expected(self, x: States, V: Array) -> Expected:
        trials, errors = self.trials, self.residuals - x @ self.H.T
        squares = jnp.sum(self.weights * trials.is_running * errors**2)
        log_density = -(squares + trials.counts @ jnp.log(2 * math.pi * self.variances)) / 2
        leverage = self.weights * (V @ outer_products(self.H).T)
        precision = self.weights * (1 - leverage / jnp.maximum(trials.running, 1))
        return Expected(log_density, -jnp.sum(leverage) / 2, precision)


class FamilyOutputs:
    """Each observation has a Gaussian stand-in at the posterior's mode, as in `laplace`."""

    def __init__(self, parts: Parts, trials: Trials) -> None:
        self.H, self.d, self.family = parts.H, trials.grouped(parts.d), parts.family
        self.y = trials.y

    def start(self) -> Outputs:
        return self._each(lambda family, y, seen, _: family.start(y, seen), self.y)

    def smoothed(self, smooth: Smoother, signal: Outputs) -> tuple[Any, Outputs, Array]:
        """Newton's method from a signal. It also gives the mode, and whether that was found."""

        def newton(signal: Outputs) -> Any:
            slope, information = self._derivatives(signal)
            return smooth(self.H, information, slope + information * (signal - self.d))

        def step(state: Any) -> Any:
            _, signal, _, count = state
            found, most = newton(signal), self.family.safe_step
            move = jnp.where(jnp.isnan(self.y), 0, found[1].x @ self.H.T + self.d - signal)
            return found, signal + jnp.clip(move, -most, most), jnp.max(abs(move)), count + 1

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(newton, signal))
        least = _MAX_MOVE[signal.dtype]
        found, signal, move, _ = jax.lax.while_loop(
            lambda state: (state[2] > least) & (state[3] < _MAX_NEWTON_STEPS),
            step,
            (blank, signal, jnp.full((), np.inf, signal.dtype), np.int32(0)),
        )
        return found, signal, move <= least

    def expected(self, x: States, V: Array) -> Expected:
        signal = x @ self.H.T + self.d
        log_density = self._each(lambda family, y, _, s: family.log_density(y, s), signal)
        _, information = self._derivatives(signal)
        leverage = information * (V @ outer_products(self.H).T)
        return Expected(jnp.sum(log_density), -jnp.sum(leverage) / 2, information * (1 - leverage))

    def slope_along(self, x: States, shift: States) -> Array:
        """That of the log density, as the states move from x by a shift."""
        return jnp.sum(self._derivatives(x @ self.H.T + self.d)[0] * (shift @ self.H.T))

    def _derivatives(self, signal: Outputs) -> tuple[Outputs, Outputs]:
        return self._each(lambda family, y, _, s: tuple(family.derivatives(y, s)), signal)

    def _each(self, function: Callable[..., Any], signal: Outputs) -> Any:
        """A function of each trial's family, y, flags and signal; zero where y is missing."""

        def of_trial(y: Array, signal: Array) -> Any:
            family, y, seen, _ = self.family.given(y)
            found = function(family, y, seen, jnp.where(seen, signal, 0))
            return jax.tree.map(lambda x: jnp.where(seen, x, 0)[:, None], found)

        return jax.vmap(of_trial)(self.y[:, :, 0], signal[:, :, 0])


def outer_products(H: Float[Array, "m n"]) -> Float[Array, "m n*n"]:
    """hᵀ h for each row, flattened, so that sums over the outputs are products of matrices."""
    return (H[:, :, None] * H[:, None, :]).reshape(len(H), -1)
