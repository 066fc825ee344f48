"""Passes that are parallel in time.

The series is cut into short blocks. All blocks are summed up at once as spans, an associative
scan over those gives the state at the start of each, and the ordinary loops then run on all the
blocks at once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ... import _linalg as la
from ... import _running as running
from ..._gaussian.form import Information
from ..._gaussian.noise import upper_root
from ..._pytree import changed
from ..system import Initial, System, extended
from .sequential import Filtering, Sequential, Smoothing
from .spans import Span, accumulated, information_of
from .tasks import in_columns

Result = TypeVar("Result")
Pass = Callable[..., Any]

_MAX_BLOCK_STEPS = 128


def block_length(steps: int) -> int:
    return min(math.isqrt(steps - 1) + 1, _MAX_BLOCK_STEPS)


@dataclasses.dataclass(frozen=True)
class Parallel:
    """`Passes` that give the same results as `Sequential` does, on `blocks` of a `length`."""

    run_in_order: Callable[..., Any]  # This is `dispatch.InOrder.run`.
    has_root: bool
    length: int
    blocks: int
    smooth_linear = None

    def padded_steps(self, count: int) -> int:
        return self.length * self.blocks

    def filter(self, system: System, y: Array, keep: tuple[str, ...]) -> Filtering:
        in_order = functools.partial(
            self.run_in_order, "filter" if keep else "likelihood", in_columns, (keep,)
        )

        def from_starts(starts: Initial, spans: Span) -> Filtering:
            found: Filtering = self._on_each_block(in_order, system, y, starts)
            return Filtering(
                totals=jax.tree.map(jnp.sum, found.totals),
                by_step=running.without_blocks(found.by_step),
                final=jax.tree.map(lambda x: x[-1], found.final),
            )

        return self._run(system, y, from_starts, in_order, for_smoother=False)

    def smooth(self, system: System, y: Array, Z: la.Sparse | None) -> Smoothing:
        assert Z is None
        in_order = functools.partial(self.run_in_order, "smooth", _smooth_block, ())

        def from_starts(starts: Initial, spans: Span) -> Smoothing:
            from_here_on = accumulated(spans, reverse=True).information
            beyond = jax.tree.map(lambda x: la.pad_zeros(x[1:], 0, 1), from_here_on)
            totals, *by_step = self._on_each_block(in_order, system, y, starts, beyond)
            return Smoothing(jax.tree.map(jnp.sum, totals), *running.without_blocks(by_step))

        return self._run(system, y, from_starts, in_order, for_smoother=True)

    def _run(
        self,
        system: System,
        y: Array,
        from_starts: Callable[[Initial, Span], Result],
        in_order: Pass,
        *,
        for_smoother: bool,
    ) -> Result:
        """Find the state at the start of each block, and finish `from_starts`."""
        size = system.states
        mean = system.initial.mean.reshape(size, -1)
        directions = mean.shape[1] - 1

        # The first block's span is in terms of the diffuse part; the others', of their first state.
        columns = la.pad_zeros(mean[:, :-1], 0, size - directions, axis=1)
        first_mean = jnp.concatenate([columns, mean[:, -1:]], axis=1)
        zero, eye = jnp.zeros((), y.dtype), jnp.eye(size, size + 1, dtype=y.dtype)
        summing_up = functools.partial(self.run_in_order, "smooth", in_columns, ((), for_smoother))
        starts = self._starts(system.initial, first_mean, eye, zero, zero)
        found: Filtering = self._on_each_block(summing_up, system, y, starts)
        errors = found.by_step.errors.reshape(self.blocks, -1, size + 1).mT
        spans = Span(
            mean=found.final.mean,
            cov=found.final.cov,
            root=jax.tree.map(lax.stop_gradient, found.final.root),
            information=jax.vmap(lambda x: information_of(x, self.has_root))(errors),
        )

        def by_blocks() -> Result:
            ends = jax.tree.map(lambda x: x[:-1], accumulated(spans))
            means = la.take(ends.mean, [*range(directions), size], axis=2)
            starts = self._starts(system.initial, mean, means, ends.cov, ends.root)
            return from_starts(starts, spans)

        # A span can hold neither the infinite information of an output without noise, nor states
        # that move while their diffuse part is held.
        obstacles = []
        if system.observation.may_be_noise_free:
            obstacles.append(jnp.any(found.totals.deterministic[1:] > 0))
        if for_smoother and system.hold is not None:
            obstacles.append(system.hold.until > self.length)
        if not obstacles:
            return by_blocks()
        hindered = running.any_series(jnp.any(jnp.stack(obstacles)))
        return lax.cond(hindered, lambda: in_order(system, y), by_blocks)

    def _starts(
        self, prior: Initial, first_mean: Array, means: Array, covs: Array, roots: Array | None
    ) -> Initial:
        """A prior for each block: the series' own for the first, and those given for the rest."""

        def stacked(first: Array, others: Any) -> Array:
            others = jnp.broadcast_to(others, (self.blocks - 1, *first.shape))
            return jnp.concatenate([first[None], others])

        root = prior.root
        if root is None and self.has_root:
            root = upper_root(la.Sparse(prior.cov, prior.pattern)).value
        return Initial(
            mean=stacked(first_mean, means),
            cov=stacked(prior.cov, covs),
            root=stacked(root, roots) if root is not None and self.has_root else None,
            basis=None,
            untouched=None,
            pattern=la.Sparse.of(prior.cov).pattern,
        )

    def _on_each_block(
        self, run: Pass, system: System, y: Array, starts: Initial, *beyond: Information
    ) -> Any:
        def one(first: Array, start: Initial, parts: Any, y: Array, beyond: Any) -> Any:
            transition_count, hold = system.transition_count, system.hold
            if transition_count is not None:
                transition_count = jnp.clip(transition_count - first, 0, self.length)
            block = System(
                initial=start,
                transition=changed(system.transition, **parts[0]),
                observation=changed(system.observation, **parts[1]),
                family=system.family,
                transition_count=transition_count,
                hold=hold and changed(hold, until=hold.until - first),
            )
            return run(block, y, *beyond)

        parts = [equation.per_step() for equation in system.equations]
        parts, y = running.in_blocks((parts, y), self.length)
        firsts = jnp.arange(self.blocks, dtype=jnp.int32) * self.length
        return jax.vmap(one)(firsts, starts, parts, y, beyond)


def _smooth_block(passes: Sequential, system: System, y: Array, *beyond: Information) -> Smoothing:
    system, padded = extended(system, y, passes.padded_steps(len(y)))
    totals, *by_step = passes.smooth(system, padded, None, *beyond)
    return Smoothing(totals, *(x[: len(y)] for x in by_step))
