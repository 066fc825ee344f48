"""Triangularize a root only every few steps.

A season has many states and little noise. Its root can gain that noise's columns for several steps
before a QR, which costs far more than a step, has to take them away again.
"""

import dataclasses
from typing import Any

import jax
from jaxtyping import Array, Float

from ..._running import over_time
from ..passes import backward, forward
from ..passes.sequential import Sequential
from ..system import System


@dataclasses.dataclass(frozen=True)
class DelayedQR(Sequential):
    """The same passes, with a QR after each turn. The form must have room for a turn's noise."""

    def forward_loop(self, system: System, for_smoother: bool = False) -> forward.Forward:
        loop = _Filter(self.form, system, for_smoother)
        loop.steps_per_turn = self.steps_per_turn
        return loop

    def run_backward(
        self,
        loop: backward.Backward,
        last: backward.State,
        rows: backward.Row,
        links: Any,
        report: backward.Report,
    ) -> tuple[backward.State, Any]:
        if links is None:
            return loop.run(last, rows, links, report)

        def step(state: backward.State, row: backward.Row) -> tuple[backward.State, Any]:
            later, happened = loop.step(state.later, row)
            terms, kept = report(happened)
            return state.plus(later, terms), kept

        def turn(state: backward.State, now: tuple[backward.Row, Any]) -> Any:
            state = state._replace(later=loop.smoother.undo_compression(state.later, now[1]))
            return jax.lax.scan(step, state, now[0], reverse=True)

        turns = _in_turns(rows, self.steps_per_turn), links
        first, reports = jax.lax.scan(turn, last, turns, reverse=True)
        return first, _joined(reports)


class _Filter(forward.Forward):
    steps_per_turn: int

    def run(self, y: Float[Array, "T m"], report: forward.Report) -> forward.Result:
        def step(state: forward.State, row: forward.Row) -> tuple[forward.State, Any]:
            state, happened = self.step(state, row)
            return state, report(happened)

        def turn(state: forward.State, rows: forward.Row) -> tuple[forward.State, Any]:
            state, reports = jax.lax.scan(step, state, rows)
            state, link = self.compress(state)
            return state, (reports, link)

        first, turns = self.first_state(), _in_turns(self.rows(y), self.steps_per_turn)
        with over_time():
            last, (reports, links) = jax.lax.scan(turn, first, turns)
        return forward.Result(last.totals, last.belief, _joined(reports), links)


def _in_turns(rows: Any, steps: int) -> Any:
    return jax.tree.map(lambda x: x.reshape(len(x) // steps, steps, *x.shape[1:]), rows)


def _joined(turns: Any) -> Any:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), turns)
