"""A Gaussian belief as the filters hold it, and its two operations: propagate and observe.

The covariance is held as a matrix P, as a square root L with P = L Lᵀ, or as both. Updates of
L are orthogonal, so they cannot lose definiteness; but L has no derivative where P is
singular. When both are held, values come from L and derivatives from the equations for P.

A belief may have more rows than the model has states. The extra rows are passengers:
nothing acts on them, but they learn from every observation. The smoother rides on these.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from . import _flat
from . import _linalg as la
from ._linalg import Matrix


class Belief(NamedTuple):
    """x = mean + L w + B δ, with w standard normal and δ flat."""

    mean: Matrix
    cov: Matrix | None
    root: Matrix | None
    flat: _flat.Flat | None


class Noise(NamedTuple):
    """A noise covariance, an upper triangular root, and the outputs that may be noise-free."""

    cov: Matrix
    root: Matrix
    exact: Matrix | None = None


class Map(NamedTuple):
    """The map x -> mean + matrix (x - E x) + noise, of the leading rows of a belief."""

    matrix: Matrix
    mean: Matrix
    noise: Noise
    dense: Array  # the matrix again, for the flat part


class Evidence(NamedTuple):
    """How each output compared with its prediction from the belief and the outputs before it."""

    error: Matrix
    precision: Matrix  # of the error; zero if it was missing, certain, or fixed a flat direction
    variance: Matrix  # what enters the log determinant; one if nothing does
    counted: Matrix  # whether the error counts as a draw from a Gaussian
    absorbed: Matrix  # whether it fixed a flat direction instead
    certain: Matrix  # whether it was observed though its variance was zero

    def whitened(self, otherwise: float) -> Matrix:
        """The errors that count, scaled to be standard normal."""
        scale = la.sqrt(la.where(self.counted, self.precision, 1.0))
        return la.where(self.counted, self.error * scale, otherwise)


class Totals(NamedTuple):
    """The sums from which a log-likelihood is made."""

    log_det: Matrix
    squares: Matrix
    count: Matrix
    flat_count: Matrix
    contradictions: Matrix

    def log_likelihood(self) -> Matrix:
        constant = (self.count + self.flat_count) * math.log(2 * math.pi)
        value = (self.log_det + self.squares + constant) * -0.5
        return la.where(la.greater(self.contradictions, 0.0), -math.inf, value)


def totals(evidence: Evidence, scale: Matrix, dtype: Any) -> Totals:
    """Add up one step's evidence. `scale` is the size of each output, to judge rounding by."""
    error, precision, variance, counted, absorbed, certain = evidence
    wrong = certain & la.greater(abs(error), scale * float(np.finfo(dtype).eps) ** 0.5)
    counts = (la.indicator(flags, error).sum() for flags in (counted, absorbed, wrong))
    return Totals(la.log(variance).sum(), (error * precision * error).sum(), *counts)


def noise_of(cov: Matrix, dtype: Any, *, may_be_exact: bool = False) -> Noise:
    """Factor a noise covariance."""
    cov = la.symmetric((cov + cov.T) * 0.5) if la.is_entries(cov) else la.symmetric(cov)
    root = la.cholesky(la.frozen(cov)[::-1, ::-1], dtype)[::-1, ::-1]
    if not may_be_exact:
        return Noise(cov, root)
    singular = la.greater(
        float(len(cov)), la.indicator(la.greater(la.diagonal(root), 0.0), cov).sum()
    )
    coupled = la.greater(abs(cov).sum(axis=1), la.diagonal(cov))
    exact = la.negate(la.greater(la.diagonal(cov), 0.0)) | (coupled & singular)
    if la.is_entries(root):
        # Revealing an output uses up a column even if it is missing, so each needs its own.
        for i in (i for i, x in enumerate(np.diagonal(root)) if not isinstance(x, la.Entry)):
            root[i, i] = la.to_entries(np.asarray(root[i, i], dtype))
    return Noise(cov, root, la.frozen(la.indicator(exact, cov)))


def covariance(belief: Belief) -> Matrix:
    """The finite part of a belief's covariance."""
    root = belief.root
    return la.symmetric(la.pin(None if root is None else root @ root.T, belief.cov))


def image(belief: Belief, through: Map, keep: int) -> Belief:
    """The finite part of the joint belief about a map's result and x[keep:]."""
    A, noise, size = through.matrix, through.noise, through.matrix.shape[1]
    mean, cov, root, _ = belief
    mean = la.concatenate([through.mean, mean[keep:]])
    if cov is not None:
        cross = la.product(cov[:, :size], A.T)
        own = la.symmetric(cross[:size].T @ A.T + noise.cov)
        left, right = [own, cross[keep:]], [cross[keep:].T, cov[keep:, keep:]]
        cov = la.concatenate([la.concatenate(left), la.concatenate(right)], axis=1)
    if root is not None:
        root = la.concatenate([la.frozen(A) @ root[:size], root[keep:]])
        quiet = la.constant(np.zeros((len(root) - len(A), noise.root.shape[1])), root)
        root = la.concatenate([la.concatenate([noise.root, quiet]), root], axis=1)
    return Belief(mean, cov, root, None)


def leading(belief: Belief, rows: int) -> Belief:
    """The finite part of the belief about the first rows alone."""
    mean, cov, root, _ = belief
    cov = None if cov is None else cov[:rows, :rows]
    return Belief(mean[:rows], cov, None if root is None else root[:rows], None)


def propagate(belief: Belief, motion: Map) -> Belief:
    """The belief after a motion. Its root is wide until it is `narrowed`."""
    flat = belief.flat and _flat.carry(belief.flat, motion.dense, la.is_entries(motion.matrix))
    return image(belief, motion, keep=len(motion.mean))._replace(flat=flat)


def narrowed(belief: Belief) -> Belief:
    """The same belief with a square, triangular root."""
    if belief.root is None:
        return belief
    return belief._replace(root=la.triangularize(belief.root, len(belief.root))[0])


def observe(
    belief: Belief, sensor: Map, y: Matrix, seen: Matrix, absorbed: _flat.Absorbed | None = None
) -> tuple[Belief, Belief, Evidence]:
    """Condition on the `seen` entries of y: the posterior, the y expected, and the evidence.

    This forms the joint belief about (y, x) and reveals the outputs one at a time, so nothing
    is inverted, and a missing output is simply passed over however the noise is correlated.
    A caller that keeps the flat part itself says what the outputs fix of it, in `absorbed`.
    """
    H, noise, dtype = sensor.matrix, sensor.noise, sensor.dense.dtype
    outputs, size = H.shape
    joint = image(belief, sensor, keep=0)
    expected, flat = leading(joint, outputs), None
    if belief.flat:
        flat, seen_flat, absorbed = _flat.absorb(belief.flat, sensor.dense, seen)
        expected = expected._replace(flat=seen_flat)

    # Without noise, what should be a variance of exactly zero is left as rounding error.
    margin = la.rounding(dtype) ** (1 if belief.root is None else 2)
    floor = la.constant(np.zeros(outputs), H)
    if noise.exact is not None:
        terms = (H * H) @ variances(belief)[:size] + la.diagonal(noise.cov)
        floor = la.frozen(noise.exact * margin * terms)

    def reveal(state: Any, i: Any) -> tuple[Any, Any]:
        mean, strip, root = state  # strip: the covariance of everything with the outputs
        cross = None if strip is None else la.stored(strip[:, i])
        var = la.pin(None if root is None else (root[i] * root[i]).sum(), _entry(cross, i))
        uncertain = la.negate(la.greater(la.maximum(floor[i], la.negligible(dtype)), var))
        informs = seen[i] & uncertain
        if root is not None:
            column, root, place = la.concentrate(root, la.where(informs, root[i], 0.0))
            root = la.where((np.arange(len(root), dtype=np.int32) == i)[:, None], 0.0, root)
            cross = la.pin(column * column[i], cross)

        spent = seen[i] & False if absorbed is None else la.greater(absorbed.weight[i], 0.0)
        counted = informs & la.negate(spent)
        variance = la.where(counted, var, 1.0)
        precision = la.where(counted, la.reciprocal(variance), 0.0)
        gain, excess = cross * la.stored(precision), None
        if absorbed is not None:
            # This gain is not the best one for the finite part, which Joseph's form allows for.
            gain, variance = gain + absorbed.gain[i], la.where(spent, absorbed.weight[i], variance)
            excess = la.where(spent, cross - gain * var, 0.0)
            if root is not None:
                lost = column - la.frozen(absorbed.gain[i][: len(column)]) * column[i]
                root = root + la.outer(la.where(spent, lost, 0.0), place)

        gain, error = la.stored(gain), la.stored(la.where(seen[i], y[i] - mean[i], 0.0))
        mean = mean + gain * error
        if strip is not None and cross is not None:
            strip = strip - la.outer(gain, cross[:outputs])
            strip = strip if excess is None else strip - la.outer(excess, gain[:outputs])
        certain = seen[i] & la.negate(uncertain | spent)
        evidence = Evidence(error, precision, variance, counted, spent, certain)
        return (mean, strip, root), (evidence, gain, cross, excess)

    strip = None if joint.cov is None else joint.cov[:, :outputs]
    (mean, _, root), (evidence, *steps) = la.fold(
        reveal, (joint.mean, strip, joint.root), outputs, H
    )
    gains, crosses, excesses = (None if x is None else x[:, outputs:] for x in steps)
    cov = belief.cov
    if cov is not None:
        cov = cov - la.outer_sum(gains, crosses)
        cov = la.mirrored(cov if excesses is None else cov - la.outer_sum(excesses, gains))
    after = Belief(mean[outputs:], cov, None if root is None else root[outputs:], flat)
    if noise.exact is not None:
        exact = la.where(seen, noise.exact, 0.0).sum()
        after = _settled(after, exact * margin * la.frozen(variances(belief)), size)
    return after, expected, evidence


def _entry(vector: Matrix | None, i: Any) -> Matrix | None:
    return None if vector is None else vector[i]


def variances(belief: Belief) -> Matrix:
    """The diagonal of a belief's finite covariance."""
    root = belief.root
    return la.diagonal(belief.cov) if root is None else (root * root).sum(axis=1)


def _settled(belief: Belief, floor: Matrix, size: int) -> Belief:
    """Make exact the states that noise-free outputs have left with only rounding error."""
    rows = np.arange(len(floor)) < size
    known = la.greater(la.where(rows, floor, 0.0), abs(variances(belief)))
    keep = la.stored(la.frozen(la.indicator(la.negate(known), floor)))
    if belief.root is not None:
        return belief._replace(root=belief.root * keep[:, None])
    return belief._replace(cov=la.mirrored(la.pin(belief.cov * la.outer(keep, keep), belief.cov)))
