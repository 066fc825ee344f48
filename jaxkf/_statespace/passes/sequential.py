"""The filter and the smoother as whole passes over a series, from arrays to arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian import kalman
from ..._gaussian.diffuse import exact_product, is_diffuse
from ..._gaussian.form import Form, Information
from ..._gaussian.likelihood import Totals
from ..._pytree import changed
from ..diffuse.recursive import Beliefs
from ..summary import Marginals
from ..system import System, extended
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
    """The result of the smoother. Its means have columns for a diffuse part too."""

    totals: Totals
    errors: Float[Array, "T m columns"]
    mean: Float[Array, "T p columns"]
    cov: Float[Array, "T p p"]


@dataclasses.dataclass(frozen=True)
class Sequential:
    """Passes that take the steps in order, `steps_per_turn` to an iteration of the loop.

    A shortcut may take the place of the smoother, or of the function that runs either loop.
    """

    form: Form[Any]
    steps_per_turn: int = 1
    smooth_linear: Callable[..., Any] | None = None
    run_forward: Callable[..., forward.Result] = Forward.run
    run_backward: Callable[..., tuple[backward.State, Any]] = Backward.run
    blocks = 1  # The stretches of the series that are taken side by side.

    def filter(
        self, system: System, y: Array, keep: tuple[str, ...], for_smoother: bool = False
    ) -> Filtering:
        """Filter a series, and keep the `Beliefs` that are named."""

        def marginals(step: forward.Step, name: str) -> Marginals:
            if name == "expected":
                return output_moments(self.form, step.predicted, step.observation)
            return state_moments(self.form, getattr(step, name))

        def report(step: forward.Step) -> ByStep:
            done, beliefs = step.update, Beliefs(**{name: marginals(step, name) for name in keep})
            errors = forward.standardized(done.innovation, done.gain.precision)
            return ByStep(errors, done.gain.precision, beliefs, done.totals, done.weights)

        result = self.run_forward(Forward(self.form, system, for_smoother), y, report)
        return Filtering(result.totals, result.reports, self.final(result))

    def smooth(
        self, system: System, y: Array, Z: la.Sparse | None, beyond: Information | None = None
    ) -> Smoothing:
        """The moments of the state or of Z times it, given y and any steps `beyond` its last."""

        def report(step: backward.Step) -> tuple[backward.Sums, Any]:
            mean, kept = step.row.kept
            shift, cov = self.form.smoothed(kept, step.of_filtered)
            return {}, (mean + shift, cov)

        return self.replay(Backward(self.form, system), self.record(system, y, Z), report, beyond)

    def record(self, system: System, y: Array, Z: la.Sparse | None) -> forward.Result:
        """The smoother's way forward, which keeps the innovation, gain and belief of each step."""

        def report(step: forward.Step) -> Any:
            (mean, P, _), now = step.filtered, Z
            if Z is not None and Z.value is not None and Z.value.ndim == 3:
                now = changed(Z, value=Z.value[step.time.t])
            kept = mean if now is None else now @ mean, self.form.kept(P, now)
            return step.update.innovation, step.update.gain, kept

        return self.run_forward(Forward(self.form, system, for_smoother=True), y, report)

    def replay(
        self,
        loop: Backward,
        recording: forward.Result,
        report: backward.Report,
        beyond: Information | None = None,
    ) -> Smoothing:
        """The smoother's way back. `report` gives each step's mean and covariance."""
        totals, (mean, P, _), (innovation, gain, kept), links = recording
        last = backward.State(self.form.last(mean, P, links, beyond), {})
        _, moments = self.run_backward(loop, last, loop.rows(innovation, gain, kept), links, report)
        return Smoothing(totals, forward.standardized(innovation, gain.precision), *moments)

    def final(self, result: forward.Result) -> Final:
        """The last belief of a run of the filter, whatever the form."""
        mean, P, basis = result.final
        return Final(mean, self.form.matrix(P), self.form.root(P), basis)

    def padded_steps(self, count: int) -> int:
        """The length to which a series must be padded."""
        return -(-count // self.steps_per_turn) * self.steps_per_turn


def in_columns(passes: Sequential, system: System, y: Array, *settings: Any) -> Filtering:
    """`Sequential.filter`, for a system whose mean has all its columns and keeps them."""
    found = passes.filter(*extended(system, y, passes.padded_steps(len(y))), *settings)
    return found._replace(by_step=jax.tree.map(lambda x: x[: len(y)], found.by_step))


def state_moments(form: Form[Any], belief: kalman.Belief) -> Marginals:
    unknown = None if belief.basis is None else is_diffuse(belief.basis)
    return Marginals(belief.mean, form.matrix(belief.cov), unknown)


def output_moments(
    form: Form[Any], belief: kalman.Belief, observation: kalman.Observation
) -> Marginals:
    unknown, basis = None, belief.basis
    if basis is not None:
        unknown = is_diffuse(exact_product(observation.matrix.dense(basis.dtype), basis))
    return Marginals(*kalman.expected(form, belief, observation), unknown)
