"""A pass that is parallel in time.

The series is cut into short blocks. All blocks are summed up at once as spans, an associative
scan over those gives the state at the start of each, and the ordinary loops then run on all the
blocks at once.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._belief import noise_of
from .._inputs import require
from .._pytree import changed
from .kernels import Pass, Summary
from .spans import Span, accumulated, information_of
from .system import Start, System, spanning

_LONGEST_BLOCK = 128


@dataclasses.dataclass(frozen=True)
class Parallel:
    """The same results as a `Pass`."""

    kernel: Pass

    @la.full_precision
    def run(self, system: System, y: Float[Array, "T m"]) -> Any:
        require(
            system.is_linear and not any(stage.angles for stage in system.stages),
            "parallel=True needs a linear model; a nonlinear filter must take the steps in order",
        )
        start, steps = system.start, len(y)
        flats = 0 if start.basis is None else start.basis.shape[1]
        length = max(min(math.isqrt(steps - 1) + 1, _LONGEST_BLOCK), 2 * flats)
        if length >= steps:
            return self.kernel.run(system, y)

        blocks = _Blocks.of(spanning(system, steps), y, length)
        first = jnp.arange(len(blocks.y), dtype=jnp.int32) == 0
        if start.root is None and self.kernel.factored:
            start = changed(start, root=noise_of(start.cov, y.dtype).root)
        # Only the first block has a prior; the others start from a state that is known exactly.
        starts = jax.vmap(lambda own: jax.tree.map(lambda x: la.where(own, x, 0.0), start))(first)
        summing = dataclasses.replace(self.kernel, task="span")
        found = blocks.run(summing, starts)
        # The first block depends on no earlier state.
        information = jax.vmap(lambda errors: information_of(errors, self.kernel.factored))(
            found.errors.at[0].set(0).mT
        )
        roots = jax.tree.map(la.frozen, found.root)
        spans = Span(found.mean.at[0, :, :-1].set(0), found.cov, roots, information)

        def in_blocks() -> Any:
            return self._finish(blocks, starts, spans, steps)

        if not (flats or system.observation.may_be_exact):
            return in_blocks()
        # A span can hold neither a flat state nor the infinite information of an exact output.
        beyond_spans = running.any_lane((found.flat[0] > 0) | jnp.any(found.certain[1:] > 0))
        return lax.cond(beyond_spans, lambda: self.kernel.run(system, y), in_blocks)

    def _finish(self, blocks: "_Blocks", starts: Start, spans: Span, steps: int) -> Any:
        def after_first(own: Array | None, ends: Array | None) -> Array | None:
            return None if own is None or ends is None else jnp.concatenate([own[:1], ends[:-1]])

        ends = accumulated(spans)
        starts = Start(
            after_first(starts.mean, ends.mean[..., -1]),
            after_first(starts.cov, ends.cov),
            after_first(starts.root, ends.root),
            starts.basis,
            None,
        )
        later = None
        if self.kernel.task == "smooth":
            later = accumulated(spans, reverse=True).information
            later = jax.tree.map(lambda x: jnp.concatenate([x[1:], jnp.zeros_like(x[:1])]), later)
        results = blocks.run(self.kernel, starts, later)

        def total(each: Summary) -> Summary:
            unknown = each.unknown.max() if later else each.unknown[-1]
            return jax.tree.map(jnp.sum, each)._replace(unknown=unknown)

        if self.kernel.task == "likelihood":
            return total(results)
        reports = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:steps], results[1])
        if later:
            return total(results[0]), reports
        mean, cov = (x[-1] for x in reports[2][:2])
        basis = None if starts.basis is None else jnp.zeros_like(starts.basis[0])
        root = noise_of(cov, cov.dtype).root if self.kernel.factored else None
        return total(results[0]), reports, [mean, cov, root, basis]


@dataclasses.dataclass(frozen=True)
class _Blocks:
    """A system's per-step parts and observations, with a leading axis over blocks of steps."""

    system: System
    parts: Any
    y: Float[Array, "blocks length m"]

    @staticmethod
    def of(system: System, y: Array, length: int) -> "_Blocks":
        def cut(x: Array, **padding: Any) -> Array:
            widths = [(0, -len(x) % length)] + [(0, 0)] * (x.ndim - 1)
            return jnp.pad(x, widths, **padding).reshape(-1, length, *x.shape[1:])

        parts = system.transition.varying(), system.observation.varying()
        return _Blocks(
            system, jax.tree.map(cut, parts), cut(y, constant_values=y.dtype.type(math.nan))
        )

    def run(self, kernel: Pass, starts: Start, later: Any = None) -> Any:
        def one(start: Start, parts: Any, y: Array, later: Any) -> Any:
            motion, sensor = (
                changed(s, **own) for s, own in zip(self.system.stages, parts, strict=True)
            )
            return kernel.run(System(start, motion, sensor, later), y)

        return jax.vmap(one)(starts, self.parts, self.y, later)
