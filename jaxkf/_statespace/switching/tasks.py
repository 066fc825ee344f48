"""The interacting multiple model filter, and the tasks of `passes.tasks` as it does them.

Each regime has a filter of its own (Blom and Bar-Shalom, 1988). A step updates them all, weighs
them by their likelihoods, mixes their beliefs for each regime that may come next, and predicts from
those mixtures. Under a flat prior they are exact diffuse filters, whose finite parts are mixed.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ... import _linalg as la
from ..._gaussian.diffuse import is_diffuse
from ..._gaussian.form import Form
from ..._gaussian.gaussian import Parts
from ..._gaussian.kalman import Belief, Observation, Transition
from ..._gaussian.likelihood import Totals
from ..._pytree import changed
from ..._running import as_written, over_time
from ..diffuse.estimate import summary_of
from ..diffuse.hold import with_hold
from ..diffuse.recursive import Beliefs
from ..equation import wrapped
from ..passes import forward, tasks
from ..passes.sequential import Sequential, output_moments
from ..summary import Marginals, Summary
from ..system import System, extended
from . import mixture, smoother
from .mixture import LOG_ZERO, Regimes, log_of


class State(NamedTuple):
    """A belief for each regime, and the regimes' log probabilities."""

    each: list[Belief]
    log_probabilities: Regimes


class Step(NamedTuple):
    """What happened at one step, in order."""

    predicted: State
    observations: list[Observation]
    totals: Totals
    filtered: State
    mixed: list[Belief]  # These are of this step's state, given the next step's regime.
    transitions: tuple[Transition, ...]


class ByRegime(NamedTuple):
    """Some moments with an axis of regimes, after any of steps; and the regimes' probabilities."""

    moments: Marginals
    probabilities: Float[Array, "*steps regimes"]


def _run(
    passes: Sequential, system: System, y: Float[Array, "T m"], report: Callable[[Step], Any]
) -> tuple[Summary, State, Any]:
    """Filter a series. Also gives the state beyond it, and what `report` says of each step."""
    steps = len(y)
    system, y = extended(system, y, passes.padded_steps(steps))
    assert system.switching is not None
    form, angles, (_, switches, initial) = passes.form, system.state_angles, system.switching
    loops = [forward.Forward(form, _with_its_start(x, y)) for x in system.regimes]
    log_switches, staying = log_of(switches), log_of(jnp.eye(len(loops), dtype=y.dtype))

    def step(state: Any, rows: list[forward.Row]) -> tuple[Any, Any]:
        predicted: State = state.belief
        observations, updated, totals, size = [], [], [], state.size_of_y
        for loop, belief, row in zip(loops, predicted.each, rows, strict=True):
            observations.append(loop.observation.linearized(form, belief, row.observation))
            data = loop.data(row, observations[-1], size)
            (mean, P, basis), done = loop.updater(row)(belief, observations[-1], data)
            updated.append(Belief(wrapped(mean.T, angles).T, form.compressed(P), basis))
            totals.append(done.totals)
            size = data.size
        with as_written():
            each = _stacked(totals)
            if not all(x.initial.is_finite for x in system.regimes):
                each = _comparable(predicted.log_probabilities, each)
            log_probabilities, total = _weighed(predicted.log_probabilities, each)
            padding = rows[0].time.is_padding  # There the regime stays as it is, like the state.
            now = log_switches if padding is None else jnp.where(padding, staying, log_switches)
            later, origins = mixture.switched(log_probabilities, now)

        parts = mixture.mixed([_parts(form, x) for x in updated], origins, angles)
        mixed = [Belief(x.mean[:, None], form.from_matrix(x.cov, x.root), x.basis) for x in parts]
        transitions, moved = zip(*map(forward.Forward.predict, loops, mixed, rows), strict=True)
        following: Any = State([x._replace(cov=form.compressed(x.cov)) for x in moved], later)

        filtered = State(updated, log_probabilities)
        happened = Step(predicted, observations, total, filtered, mixed, transitions)
        return forward.State(following, *forward.added(state, total), size), report(happened)

    starts = [loop.first_state() for loop in loops]
    log_first = mixture.first_log_probabilities(switches, initial)
    first: Any = State([x.belief for x in starts], log_first)
    first, rows = starts[0]._replace(belief=first), [loop.rows(y) for loop in loops]
    with over_time():
        last, reports = jax.lax.scan(step, first, rows)
    summary = summary_of(last.totals, unknown=_unknown(last.belief.each))
    return summary, last.belief, jax.tree.map(lambda x: x[:steps], reports)


def _with_its_start(regime: System, y: Array) -> System:
    if regime.initial.is_finite:
        return changed(regime, initial=changed(regime.initial, basis=None))
    return with_hold(regime, y)


def _comparable(log_prior: Regimes, each: Totals) -> Totals:
    """The regimes' totals for a step, all in the same units.

    An output that fixes a flat state has a density in other units than one that does not. If the
    regimes differ in that, those that fix fewer take the totals of one that fixes the most.
    """
    fixed = jnp.where(log_prior > LOG_ZERO / 2, each.diffuse, -1.0)
    most, fewer = la.is_largest(fixed), fixed < jnp.max(fixed)
    return jax.tree.map(lambda x: jnp.where(fewer, jnp.sum(jnp.where(most, x, 0.0)), x), each)


def _weighed(log_prior: Regimes, each: Totals) -> tuple[Regimes, Totals]:
    """The log probabilities given a step's observation, and totals with its log-likelihood.

    A mixture has no innovation of its own. So the counts and the squares, which only guide a fit,
    are those of the likeliest regime, and `log_det` is whatever makes the log-likelihood right.
    """
    log_probabilities, value = mixture.weighed(log_prior, each.log_likelihood())
    is_likeliest = la.is_largest(log_probabilities)
    own = jax.tree.map(
        lambda x: jnp.sum(jnp.where(is_likeliest, jax.lax.stop_gradient(x), 0.0)), each
    )
    log_det = -2 * value - own.squares - (own.ordinary + own.diffuse) * math.log(2 * math.pi)
    impossible = (value < LOG_ZERO / 2).astype(value.dtype)
    return log_probabilities, own._replace(log_det=log_det, contradictions=impossible)


def _stacked(each: Sequence[Any], axis: int = 0) -> Any:
    """One pytree with an axis of regimes, from one for each."""
    return jax.tree.map(lambda *x: jnp.stack(x, axis), *each)


def _parts(form: Form[Any], belief: Belief, untouched: Any = None) -> Parts:
    mean, P, basis = belief
    return Parts(mean[:, 0], form.matrix(P), form.root(P), basis, untouched)


def _unknown(each: list[Belief]) -> Array | None:
    """The states that are diffuse in some regime. None if no regime's prior may be flat."""
    flags = [is_diffuse(x.basis) for x in each if x.basis is not None]
    return jnp.any(jnp.stack(flags), axis=0) if flags else None


def _outputs(form: Form[Any], step: Step) -> tuple[list[Marginals], Regimes]:
    """What each regime expects of a step's outputs, and the regimes' probabilities."""
    pairs = zip(step.predicted.each, step.observations, strict=True)
    each = [output_moments(form, *pair) for pair in pairs]
    if any(x.unknown is not None for x in each):  # Then all need such flags, to be stacked.
        none = jnp.zeros(len(each[0].mean), bool)
        each = [x._replace(unknown=none) if x.unknown is None else x for x in each]
    return [x._replace(mean=x.mean[:, 0]) for x in each], jnp.exp(step.predicted.log_probabilities)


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
    mixed = functools.partial(mixture.collapsed, angles=system.observation_angles)
    return jax.vmap(mixed)(each, probabilities)


def likelihood(passes: Sequential, system: System, y: Array) -> Summary:
    return _run(passes, system, y, lambda _: None)[0]


def following(passes: Sequential, system: System, y: Array) -> tuple[Summary, ByRegime]:
    summary, last, _ = _run(passes, system, y, lambda _: None)
    each = [Marginals(x.mean[:, 0], passes.form.matrix(x.cov), None) for x in last.each]
    return summary, ByRegime(_stacked(each), jnp.exp(last.log_probabilities))


def forecast(
    passes: Sequential, system: System, y: Array, first: Array, steps: int
) -> tuple[Summary, ByRegime]:
    summary, _, (each, shares) = _run(passes, system, y, lambda step: _outputs(passes.form, step))
    every = ByRegime(_stacked(each, axis=1), shares)
    ahead = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, steps), every)
    return summary_of(summary.totals, unknown=ahead.moments.unknown), ahead


def filter(passes: Sequential, system: System, y: Array) -> tuple[Summary, tasks.FilterResult]:
    form = passes.form

    def over_all(state: State) -> Marginals:
        means, covs = [x.mean[:, 0] for x in state.each], [form.matrix(x.cov) for x in state.each]
        weights = jnp.exp(state.log_probabilities)
        mean, cov = mixture.matched(means, covs, weights, system.state_angles, near=means[0])
        return Marginals(mean, cov, _unknown(state.each))

    def report(step: Step) -> Any:
        shares = jnp.exp(step.filtered.log_probabilities), step.totals.log_likelihood()
        return over_all(step.predicted), over_all(step.filtered), _outputs(form, step), shares

    summary, last, reports = _run(passes, system, y, report)
    predicted, filtered, outputs, (probabilities, log_likelihoods) = reports
    expected = over_regimes(system, ByRegime(_stacked(outputs[0], axis=1), outputs[1]), 0)
    errors, untouched = wrapped(y - expected.mean, system.observation_angles), jnp.isnan(y).all()
    parts = [_parts(form, x, untouched) for x in last.each]
    return summary, tasks.FilterResult(
        beliefs=Beliefs(predicted, expected, filtered),
        standardized=jax.vmap(_whitened)(errors, expected),
        log_likelihoods=log_likelihoods,
        weights=None,
        last=(parts, last.log_probabilities),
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

    def report(step: Step) -> Any:
        each = [_parts(passes.form, x) for x in step.filtered.each]
        return step.filtered.log_probabilities, each, list(map(line, step.mixed, step.transitions))

    summary, _, (log_probabilities, each, lines) = _run(passes, system, y, report)
    # The regimes' bases differ in width if only some of their priors are known while tracing.
    if width := max(0 if x.basis is None else x.basis.shape[2] for x in each):
        none = jnp.zeros((len(y), system.states, 0), y.dtype)
        for i, basis in enumerate(none if x.basis is None else x.basis for x in each):
            each[i] = each[i]._replace(basis=la.pad_zeros(basis, 0, width - basis.shape[2], axis=2))
    (mean, cov, root, basis, _), lines = _stacked(each, axis=1), _stacked(lines, axis=1)
    root = jax.vmap(jax.vmap(la.cholesky))(cov) if root is None else root
    moments = Marginals(mean, cov, None if basis is None else is_diffuse(basis))
    steps = smoother.Filtered(log_probabilities, moments, jax.lax.stop_gradient(root), basis, lines)

    rows = jnp.arange(len(y), dtype=jnp.int32)
    has_later_data = rows < jnp.max(jnp.where(jnp.any(~jnp.isnan(y), axis=1), rows, 0))
    switches, angles = system.switching.switches, system.state_angles
    marginals, probabilities = smoother.smoothed(steps, switches, has_later_data, angles)
    summary = summary_of(summary.totals, unknown=marginals.unknown)
    return tasks.SmootherResult(summary, marginals, probabilities=probabilities)
