"""The filter and the smoother as whole passes over a series, from arrays to arrays."""

import dataclasses
from typing import Any, NamedTuple, Protocol

from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian import kalman
from ..._gaussian.diffuse import exact_product, is_diffuse
from ..._gaussian.form import Form
from ..._gaussian.likelihood import Totals
from ..._pytree import changed
from ..._running import Plan
from ..diffuse.recursive import Beliefs
from ..summary import Marginals
from ..system import System
from . import backward, forward
from .backward import Backward
from .forward import Forward


class Final(NamedTuple):
    """The belief beyond the last step."""

    mean: Float[Array, "n columns"]
    cov: Float[Array, "n n"]
    root: Float[Array, "n n"] | None
    basis: Float[Array, "n k"] | None


class ByStep(NamedTuple):
    """What the filter gives for each step."""

    errors: Float[Array, "T m columns"]  # The standardized innovations.
    precision: Float[Array, "T m"]  # This is zero where an innovation has no finite variance.
    beliefs: Beliefs
    totals: Totals
    weights: Float[Array, "T m"] | None


class Filtering(NamedTuple):
    """The result of the filter. The means in it have columns for a diffuse part."""

    totals: Totals
    by_step: ByStep
    final: Final


class Smoothing(NamedTuple):
    """The result of the smoother, likewise."""

    totals: Totals
    errors: Float[Array, "T m columns"]
    mean: Float[Array, "T p columns"]
    cov: Float[Array, "T p p"]


class Passes(Protocol):
    """A way to filter and to smooth a whole series: `Sequential`, or `Parallel`."""

    @property
    def plan(self) -> Plan: ...

    @property
    def blocks(self) -> int:
        """How many stretches of the series are taken side by side."""

    def padded_steps(self, count: int) -> int:
        """The length to which a series must be padded."""

    def filter(self, system: System, y: Array, keep: tuple[str, ...]) -> Filtering:
        """Filter a series, and keep the `Beliefs` that are named."""

    def smooth(self, system: System, y: Array, Z: la.Sparse | None) -> Smoothing:
        """The moments of the state, or of Z times the state, given all of y."""


class Recording(NamedTuple):
    """A run of the filter that kept, for each step, what the smoother needs."""

    result: forward.Result
    errors: Float[Array, "T m columns"]
    innovation: Float[Array, "T m columns"]
    gain: Any
    kept: tuple[Any, Any]  # The filtered mean, and what `Smoother.kept` gives.


@dataclasses.dataclass(frozen=True)
class Sequential:
    """`Passes` that take the steps in order."""

    form: Form[Any]
    plan: Plan
    blocks = 1

    def padded_steps(self, count: int) -> int:
        return self.plan.padded_steps(count)

    def forward_loop(self, system: System, *, for_smoother: bool = False) -> Forward:
        """The filter's loop. A shortcut may put another in its place."""
        return Forward(self.form, self.plan, system, for_smoother=for_smoother)

    def run_backward(
        self, loop: Backward, last: Any, rows: backward.Row, report: backward.Report, sums: Any
    ) -> backward.Result:
        """Run the score's loop. A shortcut may do so in another way."""
        return loop.run(last, rows, report, sums)

    def filter(
        self, system: System, y: Array, keep: tuple[str, ...], for_smoother: bool = False
    ) -> Filtering:
        plan, dtype = self.plan, y.dtype

        def report(step: forward.Step) -> ByStep:
            errors, precision = step.update.innovation, step.update.gain.precision
            if not plan.finishes_after_loop:
                errors = forward.standardized(errors, precision)
            beliefs = Beliefs(**{name: self._marginals(step, name) for name in keep})
            totals, weights = step.update.totals, step.update.weights
            return ByStep(plan.kept(errors, dtype), precision, beliefs, totals, weights)

        result = self.forward_loop(system, for_smoother=for_smoother).run(y, report)
        by_step = la.all_dense(result.reports, dtype, (len(y),))
        if plan.finishes_after_loop:
            errors = forward.standardized(by_step.errors, by_step.precision)
            by_step = by_step._replace(errors=errors)
        return Filtering(result.totals, by_step, self.final(result))

    def final(self, result: forward.Result) -> Final:
        """The last belief of a run of the filter, as arrays."""
        mean, P, basis = result.final
        final = Final(mean, self.form.matrix(P), self.form.root(P), basis)
        return la.all_dense(final, self.form.dtype)

    def _marginals(self, step: forward.Step, name: str) -> Marginals:
        if name == "expected":
            return of_outputs(self.form, step.predicted, step.observation)
        return of_states(self.form, step.filtered if name == "filtered" else step.predicted)

    def smooth(self, system: System, y: Array, Z: la.Sparse | None) -> Smoothing:
        smoother = self.form.smoother
        recording = self.record(system, y, Z)

        def report(step: backward.Step) -> tuple[backward.Sums, Any]:
            mean, kept = step.row.kept
            shift, cov = smoother.smoothed(kept, step.of_filtered)
            return {}, (mean + shift, cov)

        return self.replay(Backward(smoother, self.plan, system), recording, report)

    def record(self, system: System, y: Array, Z: la.Sparse | None) -> Recording:
        """The smoother's way forward."""
        dtype = y.dtype

        def report(step: forward.Step) -> Any:
            mean, P, _ = step.filtered
            now = Z
            if Z is not None and Z.value is not None and Z.value.ndim == 3:
                now = changed(Z, value=Z.value[step.time.t])
            kept = mean if now is None else now @ mean, self.form.smoother.kept(P, now)
            return la.to_dense(step.update.innovation, dtype), step.update.gain, kept

        result = self.forward_loop(system, for_smoother=True).run(y, report)
        innovation, gain, kept = result.reports
        errors = forward.standardized(innovation, la.to_dense(gain.precision, dtype, (len(y),)))
        return Recording(result, errors, innovation, gain, kept)

    def replay(self, loop: Backward, recording: Recording, report: backward.Report) -> Smoothing:
        """The smoother's way back. `report` gives each step's mean and covariance."""
        result, steps = recording.result, len(recording.errors)
        mean, P, _ = result.final
        last = loop.smoother.last(mean, P, result.links, loop.system.beyond)
        rows = loop.rows(steps, recording.innovation, recording.gain, recording.kept)
        moments = loop.run(last, rows, report, {}, result.links).reports
        mean, cov = la.all_dense(moments, loop.dtype, (steps,))
        return Smoothing(result.totals, recording.errors, mean, cov)


def of_states(form: Form[Any], belief: kalman.Belief) -> Marginals:
    """The moments of the state under a belief."""
    unknown = None if belief.basis is None else is_diffuse(belief.basis)
    return Marginals(belief.mean, form.matrix(belief.cov), unknown)


def of_outputs(
    form: Form[Any], belief: kalman.Belief, observation: kalman.Observation
) -> Marginals:
    """The moments of the outputs."""
    unknown, basis = None, belief.basis
    if basis is not None:
        unknown = is_diffuse(exact_product(observation.matrix.like(basis), basis))
    return Marginals(*kalman.expected(form, belief, observation), unknown)
