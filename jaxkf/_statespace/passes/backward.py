"""The loop back over a linear filter's steps. The smoother and the score are both made from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian.form import Form, Gain, Later
from ..._gaussian.kalman import Transition
from ..._gaussian.noise import joint_with_noise
from ..._running import over_time
from ..equation import Coefficients
from ..system import System, Time


class Row(NamedTuple):
    """What the loop is given for each step."""

    time: Time
    innovation: Float[Array, "m columns"]
    gain: Gain
    kept: Any  # Whatever else of the filter's step the report needs.
    transition: Coefficients
    observation: Coefficients


class Step(NamedTuple):
    """One step, from its end to its start."""

    row: Row
    transition: Transition
    of_next: Later  # What the later steps say of the next step's state.
    of_filtered: Later  # What they say of this step's.
    of_joint: Later  # What they and this step say of any correlated noise, followed by the state.
    outputs: Any  # Whatever `Form.undo_update` found out about each output.


Sums = dict[str, Array]

Report = Callable[[Step], tuple[Sums, Any]]
"""Gives a step's terms for some sums over the steps, and what is to be kept of it."""


class State(NamedTuple):
    """What one step hands to the one before it."""

    later: Later  # The backward message, such as r and N: what later steps say of the state.
    sums: Sums

    def plus(self, later: Later, terms: Sums) -> "State":
        return State(later, {name: jnp.add(x, terms[name]) for name, x in self.sums.items()})


class Backward:
    """The smoother's loop for one system, in one form."""

    def __init__(self, form: Form[Any], system: System) -> None:
        self.form, self.system = form, system
        self.transition = system.transition.prepared()
        self.observation = system.observation.prepared()

    def run(self, last: State, rows: Row, links: Any, report: Report) -> tuple[State, Any]:
        """Go back from the `last` step to the first, and keep what `report` says of each."""

        def body(state: State, now: tuple[Row, Any]) -> tuple[State, Any]:
            row, link = now
            later, step = self.step(self.form.undo_compression(state.later, link), row)
            terms, kept = report(step)
            return state.plus(later, terms), kept

        with over_time():
            return jax.lax.scan(body, last, (rows, links), reverse=True)

    def step(self, of_next: Later, row: Row) -> tuple[Any, Step]:
        """Undo the step's prediction, and then its update, the last output first."""
        transition = self.transition.linear(row.transition)
        of_filtered = later = self.undo_predict(of_next, transition, row)

        observation = self.observation.linear(row.observation)
        H = observation.matrix
        if joint := joint_with_noise(H, observation.noise):
            later, H = self.form.undo_predict(later, *joint.remove), joint.H

        def one_output(later: Later, h: la.Sparse, output: Any) -> tuple[Any, Any]:
            return self.form.undo_update(later, h, *output)

        each, dtype = (row.gain, row.innovation), row.innovation.dtype
        of_joint, outputs = la.over_rows(one_output, later, H, each, dtype, reverse=True)
        later = self.form.undo_predict(of_joint, *joint.add) if joint else of_joint
        return later, Step(row, transition, of_next, of_filtered, of_joint, outputs)

    def undo_predict(self, later: Later, transition: Transition, row: Row) -> Any:
        return self.form.undo_predict(later, transition.matrix, transition.noise)

    def rows(self, innovation: Float[Array, "T m columns"], gain: Gain, kept: Any) -> Row:
        """The rows of all the steps, from what the filter reported of them."""
        varying = self.transition.per_step, self.observation.per_step
        return Row(self.system.times(len(innovation)), innovation, gain, kept, *varying)
