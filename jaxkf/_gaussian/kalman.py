"""The two steps of the Kalman filter, in any form.

A mean is a matrix. Its last column is the mean itself, and any columns before that say how it
depends on unknowns that are integrated out later; the same goes for an innovation.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._linalg import Matrix, Sparse
from .._running import Plan
from . import flat
from .form import Form, Gain, Output
from .noise import Noise, SensorNoise, no_noise, total


class Belief(NamedTuple):
    """A mean, a covariance as some form holds it, and perhaps the basis of a flat part."""

    mean: Matrix
    cov: Any
    basis: Array | None = None


class Map(NamedTuple):
    """x -> matrix x + offset + noise; or, if `centred`, matrix (x - E x) + offset + noise."""

    matrix: Sparse
    offset: Matrix | None
    noise: Any
    centred: bool = False


class Totals(NamedTuple):
    """The sums from which a log-likelihood is made."""

    log_det: Matrix
    squares: Matrix
    count: Matrix  # of the innovations that are draws from a Gaussian
    flat_count: Matrix  # of those that fixed a flat direction instead
    certain: Matrix  # of those that had no variance
    contradictions: Matrix  # of those that had none, and yet were not zero
    unclear: Matrix  # of those that fixed a flat direction, but barely saw it

    def log_likelihood(self) -> Matrix:
        constant = (self.count + self.flat_count) * math.log(2 * math.pi)
        value = (self.log_det + self.squares + constant) * -0.5
        return la.where(la.greater(self.contradictions, 0.0), -math.inf, value)


class Update(NamedTuple):
    """What an update did: a row for each output, given the outputs before it."""

    innovation: Matrix
    gain: Gain
    totals: Totals
    joint: Belief  # the result, after any noise that the outputs share
    weights: Array | None = None  # by which the outputs' noise was divided, if it was


def image(through: Map, mean: Matrix) -> Matrix:
    """The mean of a map's result."""
    if through.centred:
        return la.like(through.offset, mean)[:, None]
    result = through.matrix @ mean
    return result if through.offset is None else result + _in_last(through.offset, mean)


def _in_last(x: Matrix, mean: Matrix) -> Matrix:
    """A number or a vector as the last of as many columns as a mean has."""
    x = np.asarray(la.like(x, mean), object) if la.is_entries(mean) else la.like(x, mean)
    last = np.arange(mean.shape[1]) == mean.shape[1] - 1
    return la.where(last[(None,) * x.ndim], x[..., None], 0.0)


def predict(form: Form, plan: Plan, belief: Belief, motion: Map) -> Belief:
    """The belief one step on: F m + c, and F P Fᵀ + Q."""
    basis = None if belief.basis is None else flat.moved(plan, belief.basis, motion.matrix)
    cov = form.predict(belief.cov, motion.matrix, motion.noise)
    return Belief(image(motion, belief.mean), cov, basis)


def expected(form: Form, belief: Belief, sensor: Map) -> tuple[Matrix, Matrix]:
    """The mean and the finite covariance of the outputs: H m + d, and H P Hᵀ + R."""
    cov = form.matrix(belief.cov, sensor.matrix)
    return image(sensor, belief.mean), la.mirrored(cov + total(sensor.noise, cov))


class Observed(NamedTuple):
    """A step's observations."""

    y: Matrix
    seen: Array  # one or zero
    scale: Array  # the size of each output, to judge rounding by
    absorbed: flat.Absorbed | None = None  # what they fix of a flat part, if that is known already


def update(
    form: Form, plan: Plan, belief: Belief, sensor: Map, observed: Observed, gains: Any = None
) -> tuple[Belief, Update]:
    """Condition on the outputs one at a time, so that nothing is inverted and any may be missing.

    The `gains` may be known already, from an earlier update of the same covariance.
    """
    (mean, cov, basis), noise, H = belief, sensor.noise, sensor.matrix
    mean, absorbed = la.zeros(mean.shape, mean) if sensor.centred else mean, observed.absorbed
    if basis is not None:
        basis, absorbed = flat.absorb(plan, basis, H.like(basis), observed.seen > 0)
    if noise.shared is not None:
        join, drop, H = with_noise_as_states(sensor, form.dtype)
        mean, cov, _ = predict(form, plan, Belief(mean, cov), join)
        absorbed = absorbed and absorbed._replace(gain=la.padded(absorbed.gain, H.shape[0], 0, 1))
    variances = la.frozen(form.variances(cov))
    terms = noise.exact
    if terms is not None:
        sums = functools.partial(_terms, form, plan, H, cov)
        terms = plan.seldom(la.greater(terms, 0.0), sums, la.zeros(terms.shape, variances))
    rows = _Row(*observed[:3], sensor.offset, noise.variance, noise.sd, noise.exact, terms)

    def one(state: Any, output: Any) -> tuple[Any, Any]:
        (mean, cov, totals), (h, (row, absorbed, known)) = state, output
        row = jax.tree.map(lambda x: la.like(x, variances), row)
        cov, gain, outcome = _gain(form, plan, cov, h, row, absorbed, variances)
        if known is not None:
            gain, outcome = known, row.outcome(form, la.like(known.S, variances))
        K, seen = la.like(gain.K, mean), la.like(row.is_seen, mean)
        v = la.where(seen, _in_last(row.target, mean) - h @ mean, 0.0)  # y - d - h m
        more = _totals(row, outcome, la.like(v[-1], variances), gain, variances, form.dtype)
        totals = Totals(*(a + b for a, b in zip(totals, more, strict=True)))
        return (mean + la.outer(K, v), cov, totals), (v, gain._replace(K=K))  # m + K v

    cov = form.spared(cov, H.shape[0] if absorbed else 0)
    state = mean, cov, Totals(*(la.zeros((), variances)[()] for _ in Totals._fields))
    state, (innovation, gain) = plan.over_outputs(
        one, state, H, (rows, absorbed, gains), form.dtype
    )
    joint = Belief(*state[:2])
    mean, cov, _ = joint if noise.shared is None else predict(form, plan, joint, drop)
    after = Belief(belief.mean + mean if sensor.centred else mean, cov, basis)
    return after, Update(innovation, gain, state[2], joint)


def _terms(form: Form, plan: Plan, H: Sparse, P: Any) -> Matrix:
    """What each output's variance would be if nothing cancelled."""
    return plan.each_output(H.squared(), la.frozen(form.variances(P)), form.dtype)


class _Outcome(NamedTuple):
    """What became of an output."""

    counted: Matrix  # whether its innovation is a draw from a Gaussian
    spent: Matrix  # whether it fixed a flat direction instead
    variance: Matrix  # of that draw, or for each unit of that direction's
    unclear: Matrix = False  # whether it barely saw that direction


class _Row(NamedTuple):
    """All that there is to know of one output, or of each."""

    y: Matrix
    seen: Matrix
    scale: Matrix
    offset: Matrix | None
    variance: Matrix
    sd: Matrix
    exact: Matrix | None
    terms: Matrix | None  # the sum of the terms of its variance, before any could cancel

    @property
    def is_seen(self) -> Matrix:
        return la.greater(self.seen, 0.0)

    @property
    def target(self) -> Matrix:
        return la.where(self.is_seen, self.y if self.offset is None else self.y - self.offset, 0.0)

    def outcome(self, form: Form, S: Matrix) -> _Outcome:
        # Without noise, what should be a variance of exactly zero is left as rounding error.
        least = la.negligible(form.dtype)
        if self.exact is not None:
            least = self.exact * self.terms * form.rounding + least
        return _Outcome(self.is_seen & la.negate(la.greater(least, S)), self.is_seen & False, S)


def _gain(
    form: Form,
    plan: Plan,
    P: Any,
    h: Sparse,
    row: _Row,
    absorbed: flat.Absorbed | None,
    spelling: Matrix,
) -> tuple[Any, Gain, _Outcome]:
    """The form's update, amended if the output has no noise or fixes a flat direction."""
    P, gain = form.update(
        P, Output(h, row.variance, row.sd, lambda S: row.outcome(form, S).counted)
    )
    outcome = row.outcome(form, gain.S)
    if row.exact is not None:
        removed = functools.partial(form.cleaned, P, gain.K * (row.exact * gain.S) * gain.K)
        P = plan.seldom(la.greater(row.exact, 0.0), removed, P)
    if absorbed is None:
        return P, gain, outcome
    # That gain is not the best one for the finite part, which pays for the difference.
    weight, K = (la.like(x, spelling) for x in absorbed[:2])
    spent = la.greater(weight, 0.0)
    P = form.inflated(P, K - gain.K, la.where(spent & outcome.counted, gain.S, 0.0))
    gain = Gain(la.where(spent, K, gain.K), gain.S, la.where(spent, 0.0, gain.precision))
    outcome = _Outcome(outcome.counted & la.negate(spent), spent, la.where(spent, weight, gain.S))
    if absorbed.clarity is not None:
        least, clarity = flat.least_clarity(form.dtype, form.rounding), absorbed.clarity
        outcome = outcome._replace(unclear=spent & la.greater(least, la.like(clarity, spelling)))
    return P, gain, outcome


def _totals(
    row: _Row, outcome: _Outcome, v: Matrix, gain: Gain, spelling: Matrix, dtype: Any
) -> Totals:
    counted, spent, variance, unclear = outcome
    certain = row.is_seen & la.negate(counted | spent)
    wrong = certain & la.greater(abs(v), row.scale * float(np.finfo(dtype).eps) ** 0.5)
    counts = (la.indicator(x, spelling) for x in (counted, spent, certain, wrong, spent & unclear))
    squares = v * la.like(gain.precision, spelling) * v
    return Totals(la.log(la.where(counted | spent, variance, 1.0)), squares, *counts)


def with_noise_as_states(sensor: Map, dtype: Any) -> tuple[Map, Map, Sparse]:
    """Make correlated outputs independent, by putting their noise before the state.

    Returns the map to that longer state, the map back, and the outputs' matrix [I, H] for it.
    A missing output can then be passed over like any other (Durbin and Koopman, 2012, 6.4.3).
    """
    noise: SensorNoise = sensor.noise
    assert noise.shared is not None
    (outputs, size), (cov, root) = sensor.matrix.shape, noise.shared
    join = Sparse.of(np.eye(outputs + size, size, -outputs))
    shared = Noise(cov.padded(0, size).padded(0, size, axis=1), root.padded(0, size))
    H = sensor.matrix.after_identity(dtype)
    return Map(join, None, shared), Map(join.T, None, no_noise(size)), H
