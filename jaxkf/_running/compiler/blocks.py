"""A long `lax.scan` as a loop over blocks of steps. Its rows and its outputs are lists."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..lengths import in_blocks, without_blocks

# Shorter blocks, or blocks of a shorter loop, would spend more on copying than they save.
_SHORTEST_BLOCK, _SHORTEST_LOOP, _SHORTEST_LOOP_WITH_A_REMAINDER = 32, 100, 1000
# The operations of a step with larger arrays take longer than dispatching them does.
_MAX_STEP_BYTES = 2**12


def scan_in_blocks(
    step: Callable[..., Any], carry: Any, rows: Any, ys: list[Any], most_bytes: int, **options: Any
) -> tuple[Any, Any]:
    """`lax.scan`, in blocks of steps if it would read or fill an array of more than `most_bytes`.

    XLA takes such a loop for heavy work to share among threads, and dispatches every operation.
    `ys` are the shapes of one step's outputs.
    """
    length = options["length"]
    sizes = [x.size * x.dtype.itemsize for x in ys] + [x.nbytes // max(length, 1) for x in rows]
    longest = max(most_bytes // max([1, *sizes]), _SHORTEST_BLOCK)
    # A block that divides the length spares compiling the step again for the remainder.
    block = next((n for n in range(longest, longest // 4, -1) if length % n == 0), longest)
    shortest = _SHORTEST_LOOP_WITH_A_REMAINDER if length % block else _SHORTEST_LOOP
    if length < shortest or length <= longest or max(sizes, default=0) > _MAX_STEP_BYTES:
        return jax.lax.scan(step, carry, rows, **options)
    return _scan(step, carry, rows, block, **options)


def checkpointed_scan(step: Callable[..., Any], carry: Any, rows: Any, length: int) -> Any:
    """`lax.scan`, whose reverse mode stores about √T carries and computes the others again."""
    least = max(math.isqrt(length), 1)
    block = next((n for n in range(least, 4 * least) if length % n == 0), least)
    return _scan(step, carry, rows, block, length, checkpoint=True)


def _scan(
    step: Callable[..., Any],
    carry: Any,
    rows: list[Any],
    block: int,
    length: int,
    reverse: bool = False,
    unroll: int = 1,
    checkpoint: bool = False,
) -> tuple[Any, Any]:
    def run(carry: Any, rows: Any, steps: int = block) -> tuple[Any, Any]:
        return jax.lax.scan(step, carry, rows, steps, reverse, unroll)

    count, remainder = divmod(length, block)
    blocks = in_blocks([x[: count * block] for x in rows], block)
    body = jax.checkpoint(run, prevent_cse=False) if checkpoint else run
    if remainder and reverse:
        carry, last = run(carry, [x[-remainder:] for x in rows], remainder)
    carry, stacked = jax.lax.scan(body, carry, blocks, count, reverse)
    if remainder and not reverse:
        carry, last = run(carry, [x[-remainder:] for x in rows], remainder)
    stacked = without_blocks(stacked)
    if remainder:
        stacked = list(map(jnp.concatenate, zip(stacked, last, strict=True)))
    return carry, stacked
