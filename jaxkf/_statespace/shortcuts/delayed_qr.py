"""Triangularize a root only every few steps.

A season has many states and little noise. Its root can gain that noise's columns for several steps
before a QR, which costs far more than a step, has to take them away again.
"""

from typing import Any

import jax
from jaxtyping import Array, Float

from ..._running import in_blocks, over_time, without_blocks
from ..passes import forward
from ..passes.backward import Backward, Report, Row, State


def run_forward(
    steps_per_qr: int, loop: forward.Forward, y: Float[Array, "T m"], report: forward.Report
) -> forward.Result:
    """`Forward.run` with one QR after each turn of some steps. The root must have room for them."""

    def step(state: forward.State, row: forward.Row) -> tuple[forward.State, Any]:
        state, happened = loop.step(state, row)
        return state, report(happened)

    def turn(state: forward.State, rows: forward.Row) -> tuple[forward.State, Any]:
        state, reports = jax.lax.scan(step, state, rows)
        state, link = loop.compress(state)
        return state, (reports, link)

    first, turns = loop.first_state(), in_blocks(loop.rows(y), steps_per_qr)
    with over_time():
        last, (reports, links) = jax.lax.scan(turn, first, turns)
    return forward.Result(last.totals, last.belief, without_blocks(reports), links)


def run_backward(
    steps_per_qr: int, loop: Backward, last: State, rows: Row, links: Any, report: Report
) -> tuple[State, Any]:
    """`Backward.run`, which undoes those QRs."""
    if links is None:
        return loop.run(last, rows, links, report)

    def step(state: State, row: Row) -> tuple[State, Any]:
        later, happened = loop.step(state.later, row)
        terms, kept = report(happened)
        return state.plus(later, terms), kept

    def turn(state: State, now: tuple[Row, Any]) -> Any:
        state = state._replace(later=loop.form.undo_compression(state.later, now[1]))
        return jax.lax.scan(step, state, now[0], reverse=True)

    first, reports = jax.lax.scan(turn, last, (in_blocks(rows, steps_per_qr), links), reverse=True)
    return first, without_blocks(reports)
