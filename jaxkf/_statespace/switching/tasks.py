"""The tasks of `passes.tasks`, for a system that switches."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ... import _linalg as la
from ..._gaussian.diffuse import is_diffuse
from ..._gaussian.gaussian import Parts
from ..._gaussian.kalman import Belief, Transition
from ..diffuse.estimate import summary_of
from ..diffuse.recursive import Beliefs
from ..equation import wrapped
from ..passes import tasks
from ..passes.sequential import Sequential, output_moments, state_moments
from ..summary import Marginals, Summary
from ..system import System
from . import imm, smoother
from .mixture import collapsed, matched


class ByRegime(NamedTuple):
    """Some moments with an axis of regimes, after any of steps; and the regimes' probabilities."""

    moments: Marginals
    probabilities: Float[Array, "*steps regimes"]


def _stacked(each: Any, axis: int = 0) -> Any:
    """One pytree with an axis of regimes. Only regimes whose prior may be flat flag the unknown."""
    if isinstance(each[0], Marginals) and any(x.unknown is not None for x in each):
        none = jnp.zeros(each[0].mean.shape, bool)
        each = [x._replace(unknown=none if x.unknown is None else x.unknown) for x in each]
    return jax.tree.map(lambda *x: jnp.stack(x, axis), *each)


def _without_columns(marginals: Marginals) -> Marginals:
    return marginals._replace(mean=marginals.mean[:, 0])


def _states(passes: Sequential, beliefs: imm.Beliefs) -> list[Marginals]:
    return [_without_columns(state_moments(passes.form, x)) for x in beliefs.each]


def _outputs(passes: Sequential, step: imm.Step) -> tuple[list[Marginals], Array]:
    pairs = zip(step.predicted.each, step.observations, strict=True)
    each = [_without_columns(output_moments(passes.form, *pair)) for pair in pairs]
    return each, jnp.exp(step.predicted.log_probabilities)


def noise_by_regime(
    system: System, first: ArrayLike, steps: int
) -> Float[Array, "steps regimes m m"]:
    """R for some steps, from the `first` on."""

    def rows(R: Array) -> Array:
        R = R[None] if R.ndim == 2 else jax.lax.dynamic_slice_in_dim(R, first, steps)
        return jnp.broadcast_to(R, (steps, *R.shape[1:]))

    return jnp.stack([rows(x.observation.full_cov()) for x in system.regimes], axis=1)


def over_regimes(system: System, outputs: ByRegime, first: ArrayLike) -> Marginals:
    """The outputs' moments from the `first` step on, with the whole variance of the noise."""
    each, probabilities = outputs
    if not all(x.family.is_gaussian for x in system.regimes):
        R = noise_by_regime(system, first, len(probabilities))
        more = [jax.vmap(x.family.extra_covariance)(R[:, i]) for i, x in enumerate(system.regimes)]
        each = each._replace(cov=each.cov + jnp.stack(more, axis=1))
    mixed = functools.partial(collapsed, angles=system.observation_angles)
    return jax.vmap(mixed)(each, probabilities)


def following(passes: Sequential, system: System, y: Array) -> tuple[Summary, ByRegime]:
    found = imm.run(passes, system, y, lambda _: None)
    each = _stacked(_states(passes, found.final))
    summary = summary_of(found.totals, unknown=each.unknown)
    return summary, ByRegime(each, jnp.exp(found.final.log_probabilities))


def likelihood(passes: Sequential, system: System, y: Array) -> Summary:
    return following(passes, system, y)[0]


def forecast(
    passes: Sequential, system: System, y: Array, first: Array, steps: int
) -> tuple[Summary, ByRegime]:
    found = imm.run(passes, system, y, lambda step: _outputs(passes, step))
    every = ByRegime(_stacked(found.reports[0], axis=1), found.reports[1])
    ahead = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, steps), every)
    return summary_of(found.totals, unknown=ahead.moments.unknown), ahead


def filter(passes: Sequential, system: System, y: Array) -> tuple[Summary, tasks.FilterResult]:
    def of_all(beliefs: imm.Beliefs) -> Marginals:
        means, covs, unknown = zip(*_states(passes, beliefs), strict=True)
        weights, flags = jnp.exp(beliefs.log_probabilities), [x for x in unknown if x is not None]
        mean, cov = matched(means, covs, weights, system.state_angles, near=means[0])
        return Marginals(mean, cov, jnp.any(jnp.stack(flags), axis=0) if flags else None)

    def report(step: imm.Step) -> Any:
        states = of_all(step.predicted), of_all(step.filtered)
        shares = jnp.exp(step.filtered.log_probabilities), step.totals.log_likelihood()
        return states, _outputs(passes, step), shares

    def parts(belief: Belief) -> Parts:
        form, untouched = passes.form, jnp.all(jnp.isnan(y))
        own = belief.mean[:, 0], form.matrix(belief.cov), form.root(belief.cov), belief.basis
        return Parts(*own, untouched)

    found = imm.run(passes, system, y, report)
    (predicted, filtered), outputs, (probabilities, log_likelihoods) = found.reports
    expected = over_regimes(system, ByRegime(_stacked(outputs[0], axis=1), outputs[1]), 0)
    errors = wrapped(y - expected.mean, system.observation_angles)
    last = [parts(x) for x in found.final.each]
    unknown = [is_diffuse(x.basis) for x in last if x.basis is not None]
    summary = summary_of(found.totals, unknown=jnp.stack(unknown) if unknown else None)
    return summary, tasks.FilterResult(
        beliefs=Beliefs(predicted, expected, filtered),
        standardized=jax.vmap(_whitened)(errors, expected),
        log_likelihoods=log_likelihoods,
        weights=None,
        last=(last, found.final.log_probabilities),
        probabilities=probabilities,
    )


def _whitened(errors: Array, expected: Marginals) -> Array:
    """One step's errors, each given the earlier ones; NaN without a value or a finite variance."""
    usable = ~jnp.isnan(errors) & jnp.isfinite(la.diagonal(expected.cov))
    usable = usable if expected.unknown is None else usable & ~expected.unknown
    root = la.cholesky(jnp.where(usable[:, None] & usable[None], expected.cov, 0.0))
    # Solving from the right takes a lower triangle, so both are reversed.
    found = la.solve_lower(root.T[::-1, ::-1], jnp.where(usable, errors, 0.0)[None, ::-1])[0, ::-1]
    return jnp.where(la.diagonal(root) > 0, found, np.nan)


def smooth(passes: Sequential, system: System, y: Array, Z: None) -> tasks.SmootherResult:
    assert system.switching is not None

    def line(belief: Belief, f: Transition) -> smoother.Line:
        origin, value = belief.mean[:, 0], f.mean_of(belief.mean)[:, 0]
        F, Q, root = (x.dense(y.dtype) for x in (f.matrix, f.noise.cov, f.noise.root))
        return smoother.Line(origin, value, F, Q, la.pad_zeros(root, 0, len(F) - root.shape[1], 1))

    def report(step: imm.Step) -> Any:
        lines = list(map(line, step.mixed, step.transitions))
        bases = [x.basis for x in step.filtered.each]
        states = _states(passes, step.filtered)
        return step.filtered.log_probabilities, states, step.roots, bases, lines

    found = imm.run(passes, system, y, report)
    log_probabilities, states, roots, bases, lines = found.reports
    basis = None
    if width := max(0 if x is None else x.shape[-1] for x in bases):
        none = jnp.zeros((len(y), system.states, 0), y.dtype)
        bases = [none if x is None else x for x in bases]
        basis = jnp.stack([la.pad_zeros(x, 0, width - x.shape[-1], axis=2) for x in bases], axis=1)
    states, lines = (_stacked(x, axis=1) for x in (states, lines))
    if roots[0] is None:
        roots = jax.vmap(jax.vmap(la.cholesky))(states.cov)
    else:
        roots = jnp.stack(roots, axis=1)
    steps = smoother.Filtered(log_probabilities, states, jax.lax.stop_gradient(roots), basis, lines)

    rows = jnp.arange(len(y), dtype=jnp.int32)
    has_later_data = rows < jnp.max(jnp.where(jnp.any(~jnp.isnan(y), axis=1), rows, 0))
    switches, angles = system.switching.chain.switches, system.state_angles
    marginals, probabilities = smoother.smoothed(steps, switches, has_later_data, angles)
    summary = summary_of(found.totals, unknown=marginals.unknown)
    return tasks.SmootherResult(summary, marginals, probabilities=probabilities)
