"""What users ask of a series, made from passes over it.

Each task pads the series, runs a pass and sums it up. Under a flat prior it first gives the mean a
column for each entry of δ, the part of the first state of which nothing is known. It then estimates
δ from all the innovations, and integrates it out of the results.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian.diffuse import exact_product, is_diffuse
from ..._gaussian.gaussian import Parts
from ..._pytree import changed
from ..diffuse.augment import augmented
from ..diffuse.estimate import Estimate, estimate, integrated, summary_of
from ..diffuse.hold import backcast
from ..diffuse.recursive import Beliefs, from_the_past
from ..equation import wrapped
from ..families import Signal
from ..summary import Marginals, Summary
from ..system import System, extended
from .linearized import along_the_filter
from .parallel import Parallel
from .sequential import Final, Sequential

Passes = Sequential | Parallel


class FilterResult(NamedTuple):
    """What `filter` gives for each step, and the last state."""

    beliefs: Beliefs
    standardized: Float[Array, "T m"]
    log_likelihoods: Float[Array, " T"]
    weights: Float[Array, "T m"] | None
    last: Any  # It is `Parts`; or those of each regime, and the regimes' log probabilities.
    probabilities: Float[Array, "T regimes"] | None = None


class SmootherResult(NamedTuple):
    """What `smooth` gives."""

    summary: Summary
    marginals: Marginals
    weights: Float[Array, "T m"] | None = None
    probabilities: Float[Array, "T regimes"] | None = None


def prepared(passes: Passes, given: System, y: Array) -> tuple[System, Array]:
    """The system and the series as a pass takes them: padded, and with columns for δ."""
    given, y = extended(given, y, passes.padded_steps(len(y)))
    return augmented(given, y), y


def last_state(final: Final, delta: Estimate | None) -> Marginals:
    """The belief beyond the last step, with the diffuse part integrated out."""
    unknown = None if final.basis is None else is_diffuse(final.basis)
    return integrated(delta, Marginals(final.mean, final.cov, unknown))


def likelihood(passes: Passes, given: System, y: Array) -> Summary:
    """The log-likelihood."""
    system, y = prepared(passes, given, y)
    found = passes.filter(system, y, keep=())
    delta = estimate(system, found.by_step.errors)
    return summary_of(found.totals, delta, last_state(found.final, delta).unknown)


def following(passes: Passes, given: System, y: Array) -> tuple[Summary, Marginals]:
    """The state one step after the last row."""
    system, y = prepared(passes, given, y)
    found = passes.filter(system, y, keep=())
    delta = estimate(system, found.by_step.errors)
    return summary_of(found.totals, delta), last_state(found.final, delta)


def forecast(
    passes: Passes, given: System, y: Array, first: Array, steps: int
) -> tuple[Summary, Marginals]:
    """The outputs at some `steps`, from the `first` of the rows at which y has none."""
    system, y = prepared(passes, given, y)
    found = passes.filter(system, y, keep=("expected",))
    delta = estimate(system, found.by_step.errors)
    expected = found.by_step.beliefs.expected
    ahead = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, steps), expected)
    ahead = integrated(delta, ahead)
    # States may stay unknown, so long as the forecast does not need them.
    return summary_of(found.totals, delta, ahead.unknown), ahead


def filter(passes: Passes, given: System, y: Array) -> tuple[Summary, FilterResult]:
    """Every step's beliefs given the past. The system must not move on from the last step."""
    system, padded = prepared(passes, given, y)
    found = passes.filter(system, padded, keep=Beliefs._fields)
    delta = estimate(system, found.by_step.errors)
    errors, precision, beliefs, totals, weights = found.by_step
    last, root, basis = last_state(found.final, delta), found.final.root, found.final.basis
    if delta is None:
        beliefs = Beliefs(*(integrated(None, x) for x in beliefs))
        errors = errors[..., 0]
    else:
        beliefs, errors, log_det = from_the_past(system, errors, beliefs, passes.blocks)
        squares = jnp.sum(jnp.where(jnp.isnan(errors), 0.0, errors) ** 2, axis=1)
        totals = totals._replace(log_det=totals.log_det + log_det, squares=squares)
        root, basis = _with_uncertainty_of(delta, found.final, last)

    standardized = jnp.where(precision > 0, errors, np.nan)
    beliefs, standardized, shares, weights = jax.tree.map(
        lambda x: x[: len(y)], (beliefs, standardized, totals.log_likelihood(), weights)
    )
    untouched = system.hold is not None and system.hold.until > system.transition_count
    parts = Parts(last.mean, last.cov, root, basis, jnp.asarray(untouched))
    filtered = FilterResult(beliefs, standardized, shares, weights, parts)
    return summary_of(found.totals, delta, last.unknown), filtered


def _with_uncertainty_of(
    delta: Estimate, final: Final, last: Marginals
) -> tuple[Array | None, Array]:
    """The root and the diffuse basis of the last state, once δ is integrated out."""
    assert last.unknown is not None
    basis = exact_product(final.mean[:, :-1], delta.undetermined_basis)
    basis, root = jnp.where(last.unknown[:, None], basis, 0.0), final.root
    if root is not None:
        from_delta = jax.lax.stop_gradient(final.mean @ delta.transform)[:, :-1]
        root = la.triangularize(jnp.concatenate([root, from_delta], axis=1), len(root))[0]
    return root, basis


def smooth_linear(passes: Passes, given: System, y: Array, Z: la.Sparse | None) -> SmootherResult:
    """Every step's state, or Z times it, given all the observations of a linear system."""
    steps = len(y)
    system, y = prepared(passes, given, y)
    if Z is not None and Z.value is not None and Z.value.ndim == 3:
        Z = la.Sparse(la.pad_zeros(Z.value, 0, len(y) - steps), Z.pattern)
    found = passes.smooth(system, y, Z)
    delta = estimate(system, found.errors)
    mean, lost = backcast(system, found.mean[:steps], Z)
    mean, cov, unknown = integrated(delta, Marginals(mean, found.cov[:steps], None))
    unknown = None if unknown is None else unknown | lost
    return SmootherResult(summary_of(found.totals, delta, unknown), Marginals(mean, cov, unknown))


def smooth(passes: Passes, given: System, y: Array, Z: la.Sparse | None) -> SmootherResult:
    """The same for any system, by way of the linear Gaussian one that stands in for it."""
    linear_smoother = passes.smooth_linear or smooth_linear
    if given.is_linear_gaussian:
        return linear_smoother(passes, given, y, Z)
    assert isinstance(passes, Sequential)
    line = along_the_filter(passes, given, y)
    observation, per_output = line.system.observation, (len(y), given.outputs)

    def with_gaussian_noise(y: Array, cov: Array) -> tuple[SmootherResult, Signal]:
        system = changed(line.system, observation=changed(observation, cov=cov))
        found = linear_smoother(passes, system, y, None)
        H = jnp.broadcast_to(observation.matrix, (*per_output, given.states))
        mean = jnp.sum(H * found.marginals.mean[:, None, :], axis=2)
        if observation.offset is not None:
            mean = mean + jnp.broadcast_to(observation.offset, per_output)
        return found, Signal(mean, jnp.sum(H @ found.marginals.cov * H, axis=2))

    cov, R = (
        jnp.broadcast_to(x.full_cov(), (len(y), *np.shape(x.cov_pattern)))
        for x in (observation, given.observation)
    )
    found, weights = given.family.smooth(with_gaussian_noise, line.y, cov, R, line.weights)

    mean, cov, unknown = found.marginals
    mean = wrapped(mean + line.origin, given.transition.angles)
    if Z is not None:
        rows = jnp.broadcast_to(Z.dense(y.dtype), (len(y), *Z.shape))
        mean, cov = jnp.sum(rows * mean[:, None, :], axis=2), rows @ cov @ rows.mT
        unknown = None if unknown is None else jnp.any((rows != 0) & unknown[:, None, :], axis=2)
    # The likelihood is the filter's, but only the smoother knows what stays undetermined.
    summary = line.summary._replace(
        unidentified=found.summary.unidentified, imprecise=found.summary.imprecise
    )
    return SmootherResult(summary, Marginals(mean, cov, unknown), weights)
