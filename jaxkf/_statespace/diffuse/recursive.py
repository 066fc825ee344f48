"""The filter's results, with the diffuse part δ estimated at each step from the past alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._running import in_blocks, without_blocks
from ..system import System
from .estimate import Estimate, from_factor, integrated, rounding_floor


class Beliefs(NamedTuple):
    """Three `Marginals` for each step. Those that were not asked for are None."""

    predicted: Any = None  # The state, given the earlier steps.
    expected: Any = None  # The outputs, given the earlier steps.
    filtered: Any = None  # The state, given this step too.


class _Factor(NamedTuple):
    """The innovations so far, as the arguments that `from_factor` takes."""

    triangle: Float[Array, "k+1 k"]
    squares: Float[Array, " k"]


def from_the_past(
    system: System, errors: Float[Array, "T m k+1"], beliefs: Beliefs, blocks: int = 1
) -> tuple[Beliefs, Float[Array, "T m"], Float[Array, " T"]]:
    """Recursive least squares for δ. The steps are taken in `blocks` side by side.

    Returns the beliefs with δ integrated out; the standardized innovations, with NaN for an output
    that fixed a direction of δ; and each step's share of the log determinant of δ's information.
    """
    size = errors.shape[-1] - 1

    def add_output(factor: _Factor, row: Array) -> tuple[_Factor, Array]:
        squares = factor.squares + row[:size] ** 2
        triangle, residual = _with_row(factor.triangle, row, rounding_floor(system, squares))
        return _Factor(triangle, squares), residual

    def step(state: tuple[_Factor, Estimate], now: tuple[Array, Beliefs]) -> tuple[Any, Any]:
        (factor, before), (rows, given_delta) = state, now
        factor, residuals = jax.lax.scan(add_output, factor, rows)
        after = from_factor(system, *factor)
        found = Beliefs(
            predicted=integrated(before, given_delta.predicted),
            expected=integrated(before, given_delta.expected),
            filtered=integrated(after, given_delta.filtered),
        )
        return (factor, after), (found, residuals, after.log_det - before.log_det)

    def run_block(factor: _Factor, rows: tuple[Array, Beliefs]) -> Any:
        return jax.lax.scan(step, (factor, from_factor(system, *factor)), rows)[1]

    def add_block(factor: _Factor, errors: Array) -> tuple[_Factor, _Factor]:
        columns = errors.reshape(-1, size + 1).T
        squares = factor.squares + jnp.sum(columns[:size] ** 2, axis=1)
        both = jnp.concatenate([factor.triangle, columns], axis=1)
        triangle, _ = la.triangularize(both, size, rounding_floor(system, squares))
        return _Factor(triangle, squares), factor

    empty = _Factor(jnp.zeros((size + 1, size), errors.dtype), jnp.zeros(size, errors.dtype))
    if blocks == 1:
        return run_block(empty, (errors, beliefs))
    rows = in_blocks((errors, beliefs), len(errors) // blocks)
    return without_blocks(jax.vmap(run_block)(jax.lax.scan(add_block, empty, rows[0])[1], rows))


def _with_row(triangle: Array, row: Array, floor: Array) -> tuple[Array, Array]:
    """Rotate one more innovation into the factor. What is left is NaN if it fixed a direction."""

    def rotate(state: tuple[Array, Array], j: Any) -> tuple[tuple[Array, Array], Array]:
        (row, is_diffuse), column = state, triangle[:, j]
        a, b = column[j], row[j]
        absent = (a == 0) & (b * b <= floor[j])
        length = jnp.sqrt(jnp.where(absent, 1.0, a * a + b * b))
        cos, sin = jnp.where(absent, 1.0, a / length), jnp.where(absent, 0.0, b / length)
        rest = jnp.where(la.indices(len(row)) == j, 0.0, row * cos - column * sin)
        return (rest, is_diffuse | ((a == 0) & ~absent)), column * cos + row * sin

    first = row, jnp.asarray(False)
    (row, is_diffuse), columns = la.over_indices(rotate, first, len(floor), reverse=True)
    return columns.T, jnp.where(is_diffuse, np.nan, row[-1])
