"""Passes that are parallel in time.

The series is cut into short blocks. All blocks are summed up at once as spans, an associative
scan over those gives the state at the start of each, and the ordinary loops then run on all the
blocks at once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ... import _linalg as la
from ... import _running as running
from ..._gaussian.form import Information
from ..._gaussian.noise import upper_root
from ..._pytree import changed
from ..system import Initial, System, extended
from .sequential import Filtering, Sequential, Smoothing, in_columns

Result = TypeVar("Result")
Pass = Callable[..., Any]

_MAX_BLOCK_STEPS = 128


class Span(NamedTuple):
    """Some steps in a row. Spans join associatively (Särkkä and García-Fernández, 2021).

    Given the state x at its start, a span's observations have some `information`, and leave the
    state after it N(mean (x, 1), cov), with cov = root rootᵀ. As with beliefs, values come from the
    roots if there are any, and derivatives from the plain matrices.
    """

    mean: Float[Array, "n n+1"]
    cov: Float[Array, "n n"]
    root: Float[Array, "n n"] | None
    information: Information


def block_length(steps: int) -> int:
    return min(math.isqrt(steps - 1) + 1, _MAX_BLOCK_STEPS)


@dataclasses.dataclass(frozen=True)
class Parallel:
    """Passes that give the same results as `Sequential` does, on `blocks` of a `length`."""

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
            from_here_on = _accumulated(spans, reverse=True).information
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
            information=jax.vmap(lambda x: _information_of(x, self.has_root))(errors),
        )

        def by_blocks() -> Result:
            ends = jax.tree.map(lambda x: x[:-1], _accumulated(spans))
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


def _information_of(errors: Float[Array, "n+1 count"], with_root: bool) -> Information:
    """The information in standard normal errors, each affine in x."""
    size = len(errors) - 1
    wide = jnp.concatenate(
        [lax.stop_gradient(errors), jnp.zeros((size + 1, size), errors.dtype)], axis=1
    )
    return Information(errors @ errors.T, la.triangularize(wide, size)[0] if with_root else None)


def _informed(state: Span, later: Information) -> Span:
    """A span that has also taken in information about the state at its end."""
    mean, cov, root, (gram, gram_root) = state
    size, with_one = len(mean), la.with_unit_row(mean)
    eye = jnp.eye(size, dtype=mean.dtype)
    cov = la.symmetrized(la.solve(eye + cov @ later.gram[:size, :size], cov))
    mean = mean - cov @ later.gram[:size] @ with_one
    gram = la.symmetrized(gram + with_one.T @ later.gram @ la.with_unit_row(mean))
    if root is None or gram_root is None or later.root is None:
        return Span(mean, cov, None, Information(gram, None))

    joint = jnp.block([[eye, later.root[:size].T @ root], [0 * eye, root]])
    columns, root = la.triangularize(joint, size)
    errors = la.solve_lower(columns[:size].T, lax.stop_gradient(with_one).T @ later.root)
    wide = jnp.concatenate([gram_root, errors], axis=1)
    gram_root, _ = la.triangularize(wide, size)
    mean = la.straight_through(lax.stop_gradient(state.mean) - columns[size:] @ errors.T, mean)
    information = Information(la.straight_through(gram_root @ gram_root.T, gram), gram_root)
    return Span(mean, la.straight_through(root @ root.T, cov), root, information)


def _joined(first: Span, second: Span) -> Span:
    """One span followed by another."""
    mean, cov, root, information = _informed(first, second.information)
    A = second.mean[:, :-1]
    cov = la.symmetrized(A @ cov @ A.T + second.cov)
    if root is not None and second.root is not None:
        root = jnp.concatenate([lax.stop_gradient(A) @ root, second.root], axis=1)
        root = la.triangularize(root, len(root))[0]
    return Span(second.mean @ la.with_unit_row(mean), cov, root, information)


def _accumulated(spans: Span, reverse: bool = False) -> Span:
    """Each of a stack of spans joined to all before it or, in `reverse`, to all after it.

    This is the doubling scan of Hillis and Steele (1986). `lax.associative_scan` does less
    work, but compiles `_joined` anew for every level.
    """
    count = len(spans.mean)
    index = jnp.arange(count, dtype=jnp.int32)

    def double(spans: Span, distance: Array) -> tuple[Span, None]:
        other = index + distance if reverse else index - distance
        others = jax.tree.map(lambda x: x[jnp.clip(other, 0, count - 1)], spans)
        both = jax.vmap(_joined)(*((spans, others) if reverse else (others, spans)))
        inside = (other >= 0) & (other < count)
        return jax.tree.map(lambda a, b: jax.vmap(jnp.where)(inside, a, b), both, spans), None

    distances = 2 ** jnp.arange((count - 1).bit_length(), dtype=jnp.int32)
    return lax.scan(double, spans, distances)[0]
