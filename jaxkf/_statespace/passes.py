"""The filter and the smoother as whole passes over a series, from arrays to arrays."""

import dataclasses
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from .. import _linalg as la
from .._gaussian import flat, kalman
from .._gaussian.form import Form
from .._gaussian.kalman import Belief, Totals
from .._running import Plan
from . import backward, forward
from .backward import Smoothed
from .system import System


class Filtering(NamedTuple):
    """A pass's totals and standardized innovations, what else was asked for, and its end."""

    totals: Totals
    errors: Float[Array, "T m columns"]
    counted: Float[Array, "T m"]  # above zero where an innovation has a variance
    moments: Any  # for each belief that was asked for: a mean, a covariance and a flat reach
    each: Totals
    weights: Float[Array, "T m"] | None
    final: Any  # a mean, a covariance, a root and a flat basis


@dataclasses.dataclass(frozen=True)
class Sequential:
    """Passes that take the steps in order."""

    form: Form
    plan: Plan
    blocks = 1

    def steps(self, count: int) -> int:
        """The length to which a series must be padded."""
        return self.plan.steps(count)

    def filter(
        self, system: System, y: Array, beliefs: tuple[str, ...], smoothing: bool = False
    ) -> Filtering:
        """Keep the moments of any of the "predicted", "expected" and "filtered" beliefs."""
        form, dtype = self.form, y.dtype
        inside, after = self.plan.inside_or_after(forward.standardized)

        def moments(step: forward.Step, name: str) -> Any:
            belief: Belief = step.filtered if name == "filtered" else step.predicted
            mean, cov, basis = belief
            if name != "expected":
                return mean, form.matrix(cov), None if basis is None else flat.reach(basis)
            H = step.sensor.matrix
            reach = None if basis is None else flat.reach(flat.product(H.like(basis), basis))
            return *kalman.expected(form, belief, step.sensor), reach

        def report(step: forward.Step) -> Any:
            innovation, gain, totals, _, weights = step.update
            asked = [moments(step, name) for name in beliefs]
            innovation = inside(innovation, gain.precision)
            return self.plan.output(innovation, dtype), gain.precision, asked, totals, weights

        totals, (mean, cov, basis), reports, _ = forward.run(
            form, self.plan, system, y, report, smoothing
        )
        innovation, precision, asked, each, weights = la.all_dense(reports, dtype, (len(y),))
        final = la.all_dense((mean, form.matrix(cov), form.root(cov), basis), dtype)
        errors = after(innovation, precision)
        return Filtering(totals, errors, precision, asked, each, weights, final)

    def smooth(self, system: System, y: Array, Z: la.Sparse | None) -> Smoothed:
        """The moments of the state, or of Z times the state, given all of y."""
        return backward.smooth(self.form, self.plan, system, y, Z)
