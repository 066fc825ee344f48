"""The loop back over a linear filter's steps. The smoother and the score are both made from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ... import _linalg as la
from ..._gaussian.form import Gain, Smoother
from ..._gaussian.kalman import Transition
from ..._gaussian.noise import joint_with_noise
from ..._linalg import Matrix
from ..._running import Plan
from ..equation import Coefficients
from ..system import System
from .holding import Time, times


class Row(NamedTuple):
    """What the loop is given for each step."""

    time: Time
    innovation: Matrix
    gain: Gain
    kept: Any  # Whatever else of the filter's step the report needs.
    transition: Coefficients
    observation: Coefficients


class Step(NamedTuple):
    """One step, from its end to its start. The first three say what the data say of some state.

    Attributes:
        of_next: what the later steps say of the next step's state.
        of_filtered: what they say of this step's.
        of_joint: what they and this step say of any correlated noise, followed by the state.
        outputs: whatever `Smoother.undo_update` found out about each output.
    """

    row: Row
    transition: Transition
    of_next: Any
    of_filtered: Any
    of_joint: Any
    outputs: Any


Sums = dict[str, Matrix]

Report = Callable[[Step], tuple[Sums, Any]]
"""Gives a step's terms for some sums over the steps, and what is to be kept of it."""


class Result(NamedTuple):
    """What a whole run gives."""

    first: Any  # What all the data say of the first state.
    sums: Sums
    reports: Any


class Backward:
    """The backward recursion of one smoother, for one system."""

    def __init__(self, smoother: Smoother[Any, Any], plan: Plan, system: System) -> None:
        self.smoother, self.plan, self.system = smoother, plan, system
        self.dtype = system.initial.cov.dtype
        self.transition = system.transition.prepared()
        self.observation = system.observation.prepared()

    def rows(self, steps: int, innovation: Matrix, gain: Gain, kept: Any) -> Row:
        """The rows of all the steps, from what the filter reported of them."""
        per_step = self.transition.per_step, self.observation.per_step
        return Row(times(self.system, steps), innovation, gain, kept, *per_step)

    def run(self, last: Any, rows: Row, report: Report, sums: Sums, links: Any = None) -> Result:
        """Go back from what is known after the `last` step, adding to some `sums` on the way."""

        def body(carry: tuple[Any, Sums], row: Row) -> tuple[tuple[Any, Sums], Any]:
            later, step = self.step(carry[0], row)
            terms, kept = report(step)
            return (later, added(carry[1], terms)), kept

        def undo_compression(carry: tuple[Any, Sums], link: Any) -> tuple[tuple[Any, Sums], None]:
            return (self.smoother.undo_compression(carry[0], link), carry[1]), None

        (first, sums), reports, _ = self.plan.over_steps(
            body,
            (last, sums),
            rows,
            self.dtype,
            between=None if links is None else undo_compression,
            between_xs=links,
            reverse=True,
        )
        return Result(first, sums, reports)

    def step(self, of_next: Any, row: Row) -> tuple[Any, Step]:
        """Undo the step's prediction, and then its update, the last output first."""
        smoother = self.smoother
        transition = self.transition.linear(row.transition)
        of_filtered = later = self.undo_predict(of_next, transition, row)

        observation = self.observation.linear(row.observation)
        H = observation.matrix
        if joint := joint_with_noise(H, observation.noise, self.dtype):
            later, H = smoother.undo_predict(later, *joint.remove), joint.H

        def one_output(later: Any, h: la.Sparse, output: Any) -> tuple[Any, Any]:
            innovation, gain = output
            return smoother.undo_update(later, h, gain, innovation)

        of_joint, outputs = self.plan.over_outputs(
            one_output, later, H, (row.innovation, row.gain), self.dtype, reverse=True
        )
        later = smoother.undo_predict(of_joint, *joint.add) if joint else of_joint
        return later, Step(row, transition, of_next, of_filtered, of_joint, outputs)

    def undo_predict(self, later: Any, transition: Transition, row: Row) -> Any:
        return self.smoother.undo_predict(later, transition.matrix, transition.noise)


def added(sums: Sums, terms: Sums) -> Sums:
    """Sums with one more step's terms."""
    return {name: x + la.like(terms[name], x) for name, x in sums.items()}
