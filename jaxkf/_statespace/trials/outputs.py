"""What the observations of many trials say of their states."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .panel import Outputs, Parts, States, Trials

_MAX_NEWTON_STEPS = 50
# Newton's method has found the mode once no signal moves further.
_MAX_MOVE = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-7}

Smoother = Callable[[Array, States], Any]
"""Smooths the states given the J of `passes`, flattened, and its z."""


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
    """Gaussian noise. It makes few arrays of the size of y, since those take most of the time."""

    def __init__(self, parts: Parts, trials: Trials) -> None:
        self.trials, self.H, self.d, R = trials, parts.H, trials.grouped(parts.d), parts.R
        if R.ndim == 1:
            self.inverse, self.log_dets = 1 / R, jnp.log(R)
        else:
            root = jnp.linalg.cholesky(R)
            self.inverse = cho_solve((root, True), jnp.eye(len(R), dtype=R.dtype))
            self.log_dets = 2 * jnp.log(jnp.diagonal(root))
        self.weighted_H = self._weighted(self.H.T).T
        precisions = 1 / R if R.ndim == 1 else jnp.diagonal(self.inverse)
        self.weights = trials.seen * precisions[None, None, None]

    def smoothed(self, smooth: Smoother, signal: None) -> tuple[Any, None, bool]:
        J = self.trials.seen @ outer_products(self.weighted_H, self.H)
        return smooth(J, self._observed(self.trials.y - self.d) @ self.weighted_H), None, True

    def expected(self, x: States, V: Array) -> Expected:
        trials, m = self.trials, len(self.H)
        errors = jax.lax.stop_gradient(self._observed(trials.y - self.d - x @ self.H.T))
        rows, ones = errors.reshape(-1, m), jnp.ones(errors.size // m, x.dtype)
        squares = ones @ rows**2 if self.inverse.ndim == 1 else rows.T @ rows
        constant = trials.counts @ (self.log_dets + math.log(2 * math.pi))
        log_density = -(jnp.sum(squares * self.inverse) + constant) / 2

        # The errors were held still. This sum has the slope in H and d that they would have given.
        sums = jnp.concatenate([x.reshape(len(rows), -1).T, ones[None]]) @ rows
        in_d = sums[-1][None, None, None] if self.d.size == m else errors
        in_H, in_d = jax.lax.stop_gradient((self._weighted(sums[:-1]), self._weighted(in_d)))
        linear = jnp.sum(in_H * self.H.T) + jnp.sum(in_d * self.d)
        log_density += linear - jax.lax.stop_gradient(linear)

        correction = -jnp.sum(trials.seen * (V @ outer_products(self.weighted_H, self.H).T)) / 2
        explained = trials.seen * (V @ outer_products(self.weighted_H, self.weighted_H).T)
        precision = self.weights - explained / jnp.maximum(trials.running, 1)
        return Expected(log_density, correction, precision)

    def _observed(self, x: Outputs) -> Outputs:
        return jnp.where(jnp.isnan(self.trials.y), 0, x)

    def _weighted(self, x: Float[Array, "*rows m"]) -> Float[Array, "*rows m"]:
        """x R⁻¹."""
        if self.inverse.ndim == 2:
            return x @ self.inverse
        return x * jnp.broadcast_to(self.inverse, x.shape)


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
            z = (slope + information * (signal - self.d)) @ self.H
            return smooth(information @ outer_products(self.H, self.H), z)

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
        leverage = information * (V @ outer_products(self.H, self.H).T)
        return Expected(jnp.sum(log_density), -jnp.sum(leverage) / 2, information * (1 - leverage))

    def slope_along(self, x: States, shift: States) -> Array:
        """The slope of the log density, as the states move from x by a shift."""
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


def outer_products(a: Float[Array, "m n"], b: Float[Array, "m n"]) -> Float[Array, "m n*n"]:
    """The outer product of each pair of rows, flattened so that sums are matrix products."""
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)
