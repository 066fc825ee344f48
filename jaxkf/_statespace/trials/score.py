"""The E-step of EM for many trials: the likelihood, its gradient and its rough curvature.

By Fisher's identity, the gradient is that of the log density of the states and the observations
together, averaged over the smoothed states. In F, Q and the prior it is written with r and N, as
in `passes/score.py`, so that a singular Q does no harm.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from ... import _linalg as la
from . import passes
from .passes import Outputs, Parts, States, Trials

_MAX_NEWTON_STEPS = 50
# Newton's method has found the mode once no signal moves further.
_MAX_MOVE = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-7}
_MAX_OFFSETS = 64  # An offset that varies by step or by trial is judged by a sample of its values.
# N leaves out how the errors of nearby steps add up, which makes about this much more curvature.
_STEPS_ADD_UP = 3

Smoother = Callable[[Array, States], tuple[passes.Gains, States, States]]
"""Gives the gains, x and r of `passes`, from its J, flattened, and its z."""


class Moments(NamedTuple):
    """What an E-step found beside the gradient."""

    signal: Outputs | None  # The posterior's mode under a family, where the next E-step starts.
    x: States  # The smoothed states.
    precision: Outputs  # The curvature in each observation, given all the others.
    first_N: Float[Array, "n n"]  # The curvature in the first state, summed over the trials.
    later_N: Float[Array, "n n"]  # That in the later states, summed over the steps too.


@la.full_precision
def likelihood(parts: Parts, trials: Trials, signal: Any) -> tuple[Array, Parts, Moments]:
    """The log-likelihood, its gradient in the parts, and the moments.

    Under a family, the search for the mode starts at the `signal`.
    """
    Kind: Any = GaussianOutputs if parts.family.is_gaussian else FamilyOutputs
    F, running = parts.F, trials.running[:, :, 0, 0]
    shape = (*trials.is_running.shape[:3], len(F))

    def offsets(parts: Parts) -> tuple[Array, Array]:
        return trials.grouped(parts.mean), trials.grouped(parts.c)

    def means(gains: passes.Gains, z: States, *offsets: Array) -> tuple[States, States]:
        mean, c = (jnp.broadcast_to(x, shape) for x in offsets)
        return passes.in_groups(passes.means, (F,), (mean[:, 0], gains, c, z, trials.is_running))

    def smooth(J: Array, z: States) -> tuple[passes.Gains, States, States]:
        J = J.reshape(*shape[:2], *F.shape)
        gains = passes.in_groups(passes.gains, (F, parts.Q, parts.P), (J,))
        return gains, *means(gains, z, *offsets(parts))

    (gains, x, r), signal, has_mode = Kind(parts, trials).smoothed(smooth, signal)
    V, *sums = passes.in_groups(passes.spread, (F,), (gains, running))
    V, (first_N, later_N, NFP) = V.reshape(*shape[:2], 1, -1), (x.sum(axis=0) for x in sums)

    first_r, next_r = _first_and_next(r)
    in_F, in_Q, in_P = _outer(next_r, x), _outer(next_r, next_r), _outer(first_r, first_r)
    # The smoothed noise is Q r, so its squared length in standard deviations is rᵀ Q r.
    squares = jnp.sum(in_Q * parts.Q) + jnp.sum(in_P * parts.P)
    if Kind is FamilyOutputs:
        # The determinant in Laplace's approximation depends on the mode, which moves with the
        # parameters. One more solve with the same gains allows for that.
        slope = jax.grad(lambda x: FamilyOutputs(parts, trials).expected(x, V).correction)(x)
        shift, more = means(gains, slope, *map(jnp.zeros_like, offsets(parts)))
        first_more, next_more = _first_and_next(more)
        in_F += _outer(next_more, x) + _outer(next_r, shift)
        in_Q += 2 * la.symmetrized(_outer(next_more, next_r))
        in_P += 2 * la.symmetrized(_outer(first_more, first_r))
        first_r, next_r = first_r + first_more, next_r + next_more

    def expected_log_density(parts: Parts) -> tuple[Array, Expected]:
        """A function with the likelihood's gradient in all parts but F, Q and P."""
        (mean, c), outputs = offsets(parts), Kind(parts, trials)
        found = outputs.expected(x, V)
        value = found.log_density + found.correction + jnp.sum(first_r * mean) + jnp.sum(next_r * c)
        if isinstance(outputs, FamilyOutputs):
            value += outputs.slope_along(x, shift)
        return value, found

    score, found = jax.grad(expected_log_density, has_aux=True)(parts)
    score = score._replace(F=in_F - NFP, Q=(in_Q - later_N) / 2, P=(in_P - first_N) / 2)
    value = found.log_density - (squares + jnp.sum(gains.log_det * running)) / 2
    moments = Moments(signal, x, found.precision, first_N, later_N)
    return jnp.where(has_mode, value, np.nan), score, moments


def _first_and_next(r: States) -> tuple[States, States]:
    """The r of the first step, and at each step that of the next."""
    return r[:, :1], la.pad_zeros(r[:, 1:], 0, 1, axis=1)


def _outer(a: States, b: States) -> Float[Array, "n n"]:
    return jnp.einsum("gtci,gtcj->ij", a, b)


def first_signal(parts: Parts, trials: Trials) -> Outputs | None:
    """Where the first search for the mode starts."""
    return None if parts.family.is_gaussian else FamilyOutputs(parts, trials).start()


def is_precise(parts: Parts, trials: Trials, moments: Moments) -> Array:
    """Whether every output has enough noise, beside what it says of the states, for these passes.

    The score in an output's variance loses twice the digits of the ratio between the two.
    """
    if not parts.family.is_gaussian:
        return jnp.ones((), bool)
    weights = GaussianOutputs(parts, trials).weights * trials.running
    shares = jnp.sum(moments.precision * trials.running, (0, 1, 2)) / jnp.sum(weights, (0, 1, 2))
    return jnp.all((shares > np.finfo(shares.dtype).eps ** 0.375) | (trials.counts == 0))


# What the observations say of the states.


class Expected(NamedTuple):
    """The expected log density of the observations is `log_density` plus `correction`."""

    log_density: Array  # That at the smoothed states.
    correction: Array  # The term of second order in the states' errors.
    precision: Outputs  # See `Moments`.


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
        precisions = self.inverse if R.ndim == 1 else jnp.diagonal(self.inverse)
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
            _, x, _ = found
            move = jnp.where(jnp.isnan(self.y), 0, x @ self.H.T + self.d - signal)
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


# The curvature of the likelihood in the parts, if the smoothed states were its regressors. Dividing
# the gradient by it is the M-step of EM, written as a step of Newton's, so that it serves any
# function from parameters to parts. Where EM has Q⁻¹ and R⁻¹, this has the smoother's own
# curvatures, which stay finite as a noise vanishes.


@la.full_precision
def in_standard_errors(parts: Parts, trials: Trials, moments: Moments) -> Float[Array, " size"]:
    """A vector whose Jacobian D in the parameters gives that curvature as Dᵀ D."""
    counts, (_, x, precision, first_N, later_N) = jnp.maximum(trials.counts, 1), moments
    steps, series = jnp.sum(trials.running), jnp.sum(trials.running[:, 0])
    regressors = jnp.concatenate([x, jnp.ones_like(x[..., :1])], axis=3) * trials.is_running
    regressors, size = regressors.reshape(-1, len(first_N) + 1), len(first_N) + 1

    # Each output has its own weighted sum of squares. The last sum is that for the transition.
    weights = jnp.broadcast_to(precision, trials.y.shape).reshape(len(regressors), -1)
    weights = jnp.concatenate([weights, jnp.ones_like(weights[:, :1]) / steps], axis=1)
    squares = (weights.T @ outer_products(regressors, regressors)).reshape(-1, size, size)
    padded = (jnp.pad(N, (0, 1))[None] for N in (first_N, _STEPS_ADD_UP * later_N))
    roots = jax.vmap(la.cholesky)(jnp.concatenate([squares, *padded]))
    of_outputs, of_states, (first, later) = roots[:-3], roots[-3], roots[-2:, :-1, :-1]
    summed = squares[:-1, -1, -1]

    def with_offset(matrix: Array, offset: Array) -> tuple[Array, Array]:
        """The matrix with the offset's mean as one more column, and how the offset varies."""
        rows = offset.reshape(-1, offset.shape[-1])
        if len(rows) == 1:
            return jnp.concatenate([matrix, rows.T], axis=1), rows[:0]
        if len(rows) > _MAX_OFFSETS:
            rows = rows[np.random.default_rng(0).choice(len(rows), _MAX_OFFSETS, replace=False)]
        mean = rows.mean(axis=0, keepdims=True)
        return jnp.concatenate([matrix, mean.T], axis=1), (rows - mean) * len(rows) ** -0.5

    (F, c), (H, d) = with_offset(parts.F, parts.c), with_offset(parts.H, parts.d)
    noise = getattr(parts.family, getattr(parts.family, "noise_name", None) or "", None)
    if parts.family.is_gaussian:
        scale = summed * jax.lax.rsqrt(2 * counts)
        noise = parts.R * (scale if parts.R.ndim == 1 else jnp.sqrt(jnp.outer(scale, scale)))
    elif noise is not None:  # A dispersion is seldom known as well as a variance.
        noise = jnp.log(noise) * jnp.sqrt(counts / 16)
    terms = [
        later.T @ F @ of_states,
        c @ later,
        later.T @ parts.Q @ later * jax.lax.rsqrt(2 * steps),
        parts.mean[:_MAX_OFFSETS, 0] @ first * min(len(parts.mean), _MAX_OFFSETS) ** -0.5,
        first.T @ parts.P @ first * jax.lax.rsqrt(2 * series),
        jnp.sum(H[:, :, None] * of_outputs, axis=1),
        d * jnp.sqrt(summed)[None],
        noise,
    ]
    return jnp.concatenate([x.ravel() for x in terms if x is not None])


@la.full_precision
def through_the_states(parts: Parts, trials: Trials, moments: Moments) -> Float[Array, " size"]:
    """The few sums of H, d and a diagonal R by which those parts move the smoothed states.

    Along a change of those parts that leaves these sums alone, the curvature above is Fisher's.
    """
    precision = jnp.sum(moments.precision * trials.running, axis=(0, 1, 2))
    weighted = jax.lax.stop_gradient(parts.H) * precision[:, None]
    sums = [weighted.T @ parts.H, parts.d[0, 0] @ weighted]
    if parts.family.is_gaussian:
        sums.append(((weighted.T * parts.R[None]) @ weighted)[np.tril_indices(len(parts.F))])
    return jnp.concatenate([x.ravel() for x in sums])
