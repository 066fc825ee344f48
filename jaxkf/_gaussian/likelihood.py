"""The log-likelihood, as sums over the innovations (Durbin and Koopman, 2012, section 7.2)."""

import math
from typing import Any, NamedTuple

import numpy as np

from .. import _linalg as la
from .._linalg import Matrix
from .diffuse import DiffuseGain, least_conditioning
from .form import Form, Gain, Output


class Totals(NamedTuple):
    """Sums over outputs, of which each that is observed is one of three kinds.

    An *ordinary* one has an innovation v ~ N(0, S). A *diffuse* one fixes a direction of a flat
    prior. A *deterministic* one has no variance, since what came before fixes it exactly.

    Attributes:
        log_det: the sum of log S over the ordinary outputs, and of log S∞ over the diffuse ones.
        squares: the sum of v² / S over the ordinary ones.
        ordinary, diffuse, deterministic: how many there were of each kind.
        contradictions: how many deterministic ones differed from their prediction.
        ill_conditioned: how many diffuse ones barely depended on the direction that they fixed.
    """

    log_det: Matrix
    squares: Matrix
    ordinary: Matrix
    diffuse: Matrix
    deterministic: Matrix
    contradictions: Matrix
    ill_conditioned: Matrix

    @staticmethod
    def zero(example: Matrix) -> "Totals":
        """The sums over no outputs, as the same kind of matrix as the example."""
        return Totals(*[la.zeros((), example)[()]] * len(Totals._fields))

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*(a + b for a, b in zip(self, other, strict=True)))

    def log_likelihood(self) -> Matrix:
        constant = (self.ordinary + self.diffuse) * math.log(2 * math.pi)
        value = (self.log_det + self.squares + constant) * -0.5
        return la.where(la.greater(self.contradictions, 0.0), -math.inf, value)


def totals_of(
    form: Form[Any],
    outputs: Output,
    gain: Gain,
    diffuse_gain: DiffuseGain | None,
    innovation: Matrix,
    size_of_y: Matrix,
) -> Totals:
    """The sums for one step. Each argument has an entry for each output."""

    def like_S(x: Matrix) -> Matrix:
        return la.like(x, gain.S)

    outputs, v = Output(*map(like_S, outputs)), like_S(innovation)
    diffuse = ill_conditioned = la.greater(la.zeros(v.shape, v), 0.0)
    variance = gain.S
    if diffuse_gain is not None:
        diffuse = la.greater(like_S(diffuse_gain.S), 0.0)
        variance = la.where(diffuse, like_S(diffuse_gain.S), gain.S)
    if diffuse_gain is not None and diffuse_gain.conditioning is not None:
        poor = la.greater(least_conditioning(form), like_S(diffuse_gain.conditioning))
        ill_conditioned = diffuse & poor
    ordinary = outputs.informs(gain.S) & la.logical_not(diffuse)
    deterministic = outputs.is_observed & la.logical_not(ordinary | diffuse)
    # Rounding builds up in a model without noise. A wider margin would hide errors far from zero.
    eps = float(np.finfo(form.dtype).eps)
    tolerance = like_S(size_of_y) * min(eps**0.5, 1e5 * eps)

    def count(flags: Matrix) -> Matrix:
        return la.indicator(flags, v).sum()

    return Totals(
        log_det=la.log(la.where(ordinary | diffuse, variance, 1.0)).sum(),
        squares=(v * gain.precision * v).sum(),
        ordinary=count(ordinary),
        diffuse=count(diffuse),
        deterministic=count(deterministic),
        contradictions=count(deterministic & la.greater(abs(v), tolerance)),
        ill_conditioned=count(ill_conditioned),
    )
