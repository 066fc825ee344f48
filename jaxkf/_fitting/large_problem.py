"""The models of a fit with many parameters, as `_statespace.trials` takes them; and its start."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .. import _running as running
from .._optimiser.space import Space
from .._pytree import changed, record
from .._statespace.builder import Params
from .._statespace.model import ready
from .._statespace.system import System, system_of
from .._statespace.trials.passes import Outputs, Parts, Trials, parts_of
from .problem import Panel

Point = Float[Array, " k"]

_NUDGE, _STEPS_TO_MATCH = 1e-4, 40
# The states' basis is fitted to H's fixed entries by least squares, with a ridge of this size.
_RIDGE = 1e-4
_MAX_MEAN_OVER_SPREAD, _DRAWS_FOR_THE_SPREAD = 3, 8


@record
class LargeProblem:
    """The models of a space, as a pytree, so that each stage of a fit can be its own program."""

    space: Space  # Its guess is the one start.
    build: Any  # It gives the model at some parameters.
    reported: Callable[[Params], Params] | None = None  # See `Problem`.
    inputs: Any = None  # Those of each series, if they differ. `build` is then a `Builder`.
    log_prior: running.Function | None = None
    centring: Any = None  # Weights, (series, steps, 1), of a mean that is taken out of c.

    def decode(self, point: Array) -> Params:
        """The parameters as the user is to see them."""
        params = self.space.decode(point)
        return params if self.reported is None else self.reported(params)

    def prior(self, point: Array) -> Array:
        return self.log_prior(self.decode(point)) if self.log_prior else jnp.zeros((), point.dtype)

    def system(self, params: Params, steps: int, inputs: Any = None) -> tuple[System, Any]:
        """The system of the series with these inputs, or else of the first; and if it is valid."""
        build = self.build if inputs is None else changed(self.build, inputs=inputs)
        return system_of(ready(build(params))._with_rows(0, steps)._padded_to(steps))

    def parts(self, params: Params, steps: int) -> tuple[Parts, Any]:
        """The matrices and offsets of all the series, and whether they are valid."""

        def of_series(inputs: Any) -> tuple[Parts, Any]:
            system, valid = self.system(params, steps, inputs)
            return parts_of(system), valid

        # Any other part that differs by series makes this raise a ValueError.
        axes = Parts._make(0 if x in ("c", "d", "mean") else None for x in Parts._fields)
        count = 1 if self.inputs is None else None
        parts, valid = jax.vmap(of_series, out_axes=(axes, 0), axis_size=count)(self.inputs)
        if self.centring is not None:
            parts = parts._replace(c=parts.c - (self.centring * parts.c).sum((0, 1), keepdims=True))
        return parts, jnp.all(valid)

    def parts_at(self, point: Array, steps: int) -> Parts:
        """The `parts` at some coordinates."""
        return self.parts(self.space.decode(point), steps)[0]

    def outputs_alone(self, steps: int) -> tuple[tuple[bool, ...], tuple[bool, ...]]:
        """The leaves that do not enter the states' parts; and those that enter only the plainest.

        The latter are H, a constant d and a diagonal R, with no log-prior.
        """

        def other_parts(values: list[Array]) -> Any:
            parts = self.parts(self.space.params(values), steps)[0]
            is_plain = parts.R.ndim == 1 and parts.d.shape[:2] == (1, 1) and not self.log_prior
            of_states = parts.F, parts.Q, parts.c, parts.mean, parts.P
            return *of_states, parts.family if is_plain else values

        jaxpr, leaves = jax.make_jaxpr(other_parts)(self.space.guess), range(len(self.space.guess))
        effects = [running.depend_on(jaxpr, [i == j for j in leaves]) for i in leaves]
        return tuple(not any(x[:5]) for x in effects), tuple(not any(x) for x in effects)


# A large fit climbs only once, so its start must be on the right hill.


def nudged(problem: LargeProblem) -> Point:
    """The user's start. With zeros or equal states it may be a saddle, so it is moved a little."""
    point = problem.space.encode(problem.space.guess)
    return point + (_NUDGE * np.random.default_rng(0).normal(size=len(point))).astype(point.dtype)


@la.full_precision
def matched(problem: LargeProblem, trials: Trials, signals: Outputs, may_move: np.ndarray) -> Point:
    """The user's start, with each output's mean as its offset and half its variance as its noise.

    From a start in other units, EM would spend the states on the offsets and not get them back.
    """
    seen, counts, start = ~jnp.isnan(trials.y), jnp.maximum(trials.counts, 1), nudged(problem)
    mean = jnp.sum(jnp.where(seen, signals, 0), axis=(0, 1, 2)) / counts
    errors = jnp.where(seen, signals - mean[None, None, None], 0).reshape(-1, len(mean))
    errors *= jax.lax.rsqrt(2 * counts)[None]
    moves = jnp.nanmax(trials.y, axis=(0, 1, 2)) > jnp.nanmin(trials.y, axis=(0, 1, 2))
    half_cov = jnp.where(moves[:, None] & moves[None], errors.T @ errors, 0)
    half = jnp.where(moves, jnp.diagonal(half_cov), 1)

    parts_at = functools.partial(problem.parts_at, steps=trials.steps)
    direction = np.random.default_rng(1).normal(size=len(start)) * may_move
    first, change = jax.jvp(parts_at, (start,), (direction.astype(start.dtype),))
    if len(first.H) > len(first.F):
        H = _principal_loadings(first, change.H == 0, half_cov, jnp.sqrt(half))
    else:
        sizes = jnp.sum(first.H @ (first.P + first.Q) * first.H, axis=1)
        H = first.H * jnp.sqrt(half * la.inverse_where(moves & (sizes > 0), sizes))[:, None]

    def misfit(point: Point) -> list[Array]:
        parts = parts_at(point)
        found = [parts.H - H, parts.d.mean(axis=(0, 1)) + H @ first.mean[0, 0] - mean]
        R = parts.R if parts.R.ndim == 1 else jnp.diagonal(parts.R)
        return found + [jnp.log(R / half)] if parts.family.is_gaussian else found

    return _least_misfit(problem, misfit, start, may_move)


def _principal_loadings(
    first: Parts, is_fixed: Bool[Array, "m n"], cov: Float[Array, "m m"], sd: Float[Array, " m"]
) -> Float[Array, "m n"]:
    """The outputs' principal components, in the basis nearest the start's that suits a fixed entry.

    A climb that found the states with the wrong signs could only reach the right ones by way of
    infinite loadings.
    """
    eye, variances = jnp.eye(len(first.F), dtype=sd.dtype), jnp.diagonal(first.P + first.Q)
    units = sd[:, None] * jax.lax.rsqrt(jnp.where(variances > 0, variances, 1))[None]
    values, vectors = jnp.linalg.eigh(cov / jnp.outer(sd, sd))
    L = vectors[:, -len(eye) :] * jnp.sqrt(abs(values[-len(eye) :]))[None]
    given = first.H / units
    left, _, right = jnp.linalg.svd(L.T @ given)

    def column(nearest: Array, given: Array, is_fixed: Array) -> Array:
        rows = jnp.where(is_fixed[:, None], L, 0)
        mix = jnp.linalg.solve(rows.T @ rows + _RIDGE * eye, rows.T @ given + _RIDGE * nearest)
        has_scale = jnp.any(is_fixed & (given != 0))  # Zeros fix only a direction.
        return L @ mix / jnp.where(has_scale, 1, jnp.linalg.norm(mix))

    H = jax.vmap(column, 1, 1)(left @ right, given, is_fixed) * units
    return jnp.where(is_fixed, first.H, H)


def _least_misfit(
    problem: LargeProblem, misfit: Callable[[Point], list[Array]], start: Point, may_move: Any
) -> Point:
    def step(point: Point, _: None) -> tuple[Point, None]:
        """Newton's step if each misfit depends on one coordinate; otherwise it may lead nowhere."""
        (left, along), moving = jax.linearize(misfit, point), may_move.astype(point.dtype)
        pull_back = jax.linear_transpose(along, point)
        (slope,), (curvature,) = pull_back(left), pull_back(along(moving))
        move = slope * la.inverse_where(may_move & (curvature > 0), curvature)
        # A variance's coordinate must not step across zero, nor so far that it overflows.
        least = np.where(problem.space.is_bent, -1, -np.inf).astype(point.dtype)
        most = jnp.where(problem.space.is_bent, abs(point) / 2, np.inf)
        return point - jnp.clip(move, least, most), None

    return jax.lax.scan(step, start, length=_STEPS_TO_MATCH)[0]


# An input far from zero, such as a temperature, holds the states far from zero. Every change of F,
# H or its own effect must then be made up for in d and the prior's mean, and the climb stalls in
# that narrow, curved valley. So the model is first fitted without the mean of its offset c.


def centred(problem: LargeProblem, panel: Panel) -> LargeProblem:
    """The problem whose offset c has a mean of zero over the steps that are observed."""
    seen = jnp.any(~jnp.isnan(panel), axis=2, keepdims=True).astype(panel.dtype)
    return changed(problem, centring=seen / jnp.sum(seen))


def is_off_centre(problem: LargeProblem, panel: Panel) -> Bool[Array, ""]:
    """Whether some parameter makes c vary, but moves its mean far more."""
    in_mean, in_spread = _effects_on_c(problem, centred(problem, panel).centring, nudged(problem))
    return jnp.any((in_spread > 0) & (in_mean > _MAX_MEAN_OVER_SPREAD * in_spread))


def _effects_on_c(problem: LargeProblem, centring: Array, point: Point) -> tuple[Point, Point]:
    """How far each coordinate moves the mean of c, and roughly how far it makes c vary."""
    weights = centring[..., 0]
    z = np.random.default_rng(0).choice([-1, 1], (_DRAWS_FOR_THE_SPREAD, *weights.shape))

    def mean_and_draws(point: Point) -> tuple[Array, Array]:
        c = problem.parts_at(point, weights.shape[1]).c.sum(axis=2)
        errors = jnp.sqrt(weights) * (c - (mean := jnp.sum(weights * c)))
        return mean, jnp.sum(z.astype(c.dtype) * errors[None], axis=(1, 2))

    mean, draws = jax.jacrev(mean_and_draws)(point)
    spread = jnp.sqrt(jnp.mean(draws**2, axis=0))
    return abs(mean), jnp.where(spread > 100 * jnp.finfo(mean.dtype).eps * abs(mean), spread, 0)


@la.full_precision
def uncentred(problem: LargeProblem, centring: Array, point: Point) -> Point:
    """Carry parameters that were fitted to centred inputs over to the inputs as they were given.

    If a constant term of the transition is learned, it cancels the inputs' mean effect c̄. Otherwise
    the prior's mean moves by s = (I - F)⁻¹ c̄, and the outputs' offset by -H s.
    """
    parts_at = functools.partial(problem.parts_at, steps=centring.shape[1])

    def mean_of_c(point: Point) -> list[Array]:
        return [jnp.sum(centring * parts_at(point).c, axis=(0, 1))]

    is_constant = _effects_on_c(problem, centring, point)[1] == 0
    old = parts_at(point := _least_misfit(problem, mean_of_c, point, is_constant))
    eye = jnp.eye(len(old.F), dtype=point.dtype)
    shift = jnp.linalg.solve(eye - old.F, *mean_of_c(point))[None, None]

    def misfit(point: Point) -> list[Array]:
        new = parts_at(point)
        return [new.mean - old.mean - shift, new.d - old.d + shift @ old.H.T]

    return _least_misfit(problem, misfit, point, ~problem.space.is_bent)
