"""Passes that are parallel in time.

The series is cut into short blocks. All blocks are summed up at once as spans, an associative
scan over those gives the state at the start of each, and the ordinary loops then run on all the
blocks at once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._gaussian.noise import upper_root
from .._pytree import changed
from .backward import Smoothed
from .kernels import Task
from .passes import Filtering, Sequential
from .spans import Span, accumulated, information_of
from .system import Start, System, extended


@dataclasses.dataclass(frozen=True)
class Parallel:
    """The same results as `Sequential` gives."""

    factored: bool
    length: int  # of a block
    blocks: int
    plan: running.Plan = running.Plan()

    @staticmethod
    def of(factored: bool, steps: int) -> "Parallel":
        length = running.block_length(steps)
        return Parallel(factored, length, -(-steps // length))

    def steps(self, count: int) -> int:
        return self.length * self.blocks

    def filter(self, system: System, y: Array, beliefs: tuple[str, ...]) -> Filtering:
        task = Task("filter" if beliefs else "likelihood", _filter, self.factored, (beliefs,))

        def finish(starts: Start, spans: Span) -> Filtering:
            totals, *rows, final = self._each(task, system, y, starts)
            final = jax.tree.map(lambda x: x[-1], final)
            return Filtering._make(
                [jax.tree.map(jnp.sum, totals), *jax.tree.map(_joined, rows), final]
            )

        return self._in_blocks(system, y, finish, lambda: task.run(system, y), smoothing=False)

    def smooth(self, system: System, y: Array, Z: None) -> Smoothed:
        task = Task("smooth", _smooth, self.factored)

        def finish(starts: Start, spans: Span) -> Smoothed:
            beyond = accumulated(spans, reverse=True).information
            beyond = jax.tree.map(lambda x: la.padded(x[1:], 0, 1), beyond)
            totals, *rows = self._each(task, system, y, starts, beyond)
            return Smoothed(jax.tree.map(jnp.sum, totals), *map(_joined, rows))

        return self._in_blocks(system, y, finish, lambda: task.run(system, y), smoothing=True)

    def _in_blocks(
        self, system: System, y: Array, finish: Any, in_order: Callable[[], Any], smoothing: bool
    ) -> Any:
        start, size = system.start, system.transition.shape[0]
        mean = start.mean.reshape(size, -1)
        flats, root = mean.shape[1] - 1, start.root
        if root is None and self.factored:
            root = upper_root(la.Sparse(start.cov, start.pattern), y.dtype).value

        def stacked(first: Array | None, others: Any) -> Array | None:
            if first is None:
                return None
            return jnp.concatenate(
                [first[None], jnp.broadcast_to(others, (self.blocks - 1, *first.shape))]
            )

        def starts(first: Array, *others: Any) -> Start:
            a, b, c = map(stacked, (first, start.cov, root if self.factored else None), others)
            return Start(a, b, c, None, None, la.Sparse.of(start.cov).pattern)

        # The first block's span is in terms of the flat part; the others', of their first state.
        wide = jnp.concatenate(
            [la.padded(mean[:, :-1], 0, size - flats, axis=1), mean[:, -1:]], axis=1
        )
        zero, eye = jnp.zeros((), y.dtype), jnp.eye(size, size + 1, dtype=y.dtype)
        summing = Task("smooth", _filter, self.factored, ((), smoothing))
        found = self._each(summing, system, y, starts(wide, eye, zero, zero))
        errors = found.errors.reshape(self.blocks, -1, size + 1).mT
        information = jax.vmap(lambda x: information_of(x, self.factored))(errors)
        spans = Span(
            found.final[0], found.final[1], jax.tree.map(la.frozen, found.final[2]), information
        )

        def blocked() -> Any:
            ends = jax.tree.map(lambda x: x[:-1], accumulated(spans))
            means = la.take(ends.mean, [*range(flats), size], axis=2)
            return finish(starts(mean, means, ends.cov, ends.root), spans)

        # A span can hold neither the infinite information of an exact output, nor states that
        # move while their flat part waits.
        obstacles = (
            [jnp.any(found.totals.certain[1:] > 0)] if system.observation.may_be_exact else []
        )
        if smoothing and system.waiting is not None:
            obstacles.append(system.waiting.steps > self.length)
        if not obstacles:
            return blocked()
        return lax.cond(running.any_lane(jnp.any(jnp.stack(obstacles))), in_order, blocked)

    def _each(self, task: Task, system: System, y: Array, starts: Start, beyond: Any = None) -> Any:
        """Run a task on every block."""

        def one(first: Array, start: Start, parts: Any, y: Array, beyond: Any) -> Any:
            motion, sensor = (
                changed(s, **own) for s, own in zip(system.stages, parts, strict=True)
            )
            moves = None if system.moves is None else jnp.clip(system.moves - first, 0, self.length)
            waiting = system.waiting and changed(system.waiting, steps=system.waiting.steps - first)
            return task.run(System(start, motion, sensor, moves, waiting, beyond=beyond), y)

        parts = [stage.varying() for stage in system.stages]
        parts, y = jax.tree.map(lambda x: x.reshape(-1, self.length, *x.shape[1:]), (parts, y))
        firsts = jnp.arange(self.blocks, dtype=jnp.int32) * self.length
        return jax.vmap(one)(firsts, starts, parts, y, beyond)


def _joined(x: Array) -> Array:
    return x.reshape(-1, *x.shape[2:])


def _filter(passes: Sequential, system: System, y: Array, *settings: Any) -> Filtering:
    totals, *rows, final = passes.filter(*extended(system, y, passes.steps(len(y))), *settings)
    return Filtering._make([totals, *jax.tree.map(lambda x: x[: len(y)], rows), final])


def _smooth(passes: Sequential, system: System, y: Array) -> Smoothed:
    totals, *rows = passes.smooth(*extended(system, y, passes.steps(len(y))), None)
    return Smoothed(totals, *(x[: len(y)] for x in rows))
