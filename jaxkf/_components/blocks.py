"""The linear model whose state is that of several blocks in turn, and whose output is their sum.

The model is made from the blocks' lists, with zeros for any matrix that is a whole array. Those
arrays are then laid over the zeros, and their patterns with them.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._gaussian import Gaussian
from .._inputs import as_array, full_covariance, is_traced, require
from .._pytree import changed
from .._statespace import LinearModel
from .._statespace.discretize import without_underflow
from .component import Component, Matrices
from .lists import Number, Rows, block_diagonal, diagonal, is_exactly, with_pattern


def blocks_of(component: Component, given: Matrices) -> list[Matrices]:
    """A component's matrices, checked and with no part left out. An offset is a second block."""
    offset = given.observation_offset
    n = component.size - (offset is not None)
    row, square, zeros = (n,), (n, n), [0.0] * n

    def checked(name: str, *shapes: Any, default: Any = None) -> Any:
        x = default if getattr(given, name) is None else getattr(given, name)
        has_rows = shapes == (row,) and getattr(x, "ndim", 0) == 2  # It has one for each step.
        x = x if has_rows or (component.outputs and name == "observation") else _as_lists(x)
        shape = x.shape[1:] if has_rows else _shape(x)
        require(shape in shapes, f"{component.name} has size {n}, but its {name} has shape {shape}")
        return diagonal(x) if shape == row and square in shapes else x

    block = given._replace(
        transition=checked("transition", square),
        transition_cov=checked("transition_cov", row, square),
        observation=checked("observation", (component.outputs, n) if component.outputs else row),
        prior_cov=checked("prior_cov", row, square, default=[math.inf] * n),
        prior_mean=checked("prior_mean", row, default=zeros),
        transition_offset=checked("transition_offset", row, default=zeros),
        semidefinite=given.semidefinite or _shape(given.transition_cov) == row,
    )
    if offset is None:
        return [block]
    if component.outputs:
        offset = with_pattern(offset[..., None], np.full((component.outputs, 1), np.nan))
    elif offset.ndim == 1:
        offset = list(offset)
    return [block, Matrices([[1.0]], [[0.0]], offset, [[0.0]], [1.0], [0.0], semidefinite=True)]


def _as_lists(x: Any) -> Any:
    """Nested lists, unless it has a pattern and must stay whole: it is traced, or has steps."""
    if isinstance(x, la.Sparse):
        return x if is_traced(x) or has_steps(x) else _as_lists(np.asarray(x.value))
    if isinstance(x, np.ndarray) and x.ndim:
        return x.astype(float).tolist()
    has_entries = isinstance(x, list | tuple) or getattr(x, "ndim", 0) > 0
    return [_as_lists(entry) for entry in x] if has_entries else x


def _shape(x: Any) -> tuple[int, ...]:
    return (len(x), *_shape(x[0])) if isinstance(x, list) else np.shape(x)


def has_steps(part: Any) -> bool:
    """Whether a part of a block varies with time."""
    return bool(part.value.ndim == 3) if isinstance(part, la.Sparse) else not isinstance(part, list)


def joined(
    blocks: Sequence[Matrices], R: Number, dtype: la.DType | None
) -> tuple[LinearModel, tuple[Array, Array]]:
    """The model, and its F and Q without the blocks that vary with time.

    Without a `dtype` it is made of Python numbers, and so takes the precision of the data.
    """
    model = _from_lists(blocks, R, dtype)
    dtype, known, prior = model._dtype, model._structure, model.prior
    starts = np.cumsum([0, *(len(x.prior_mean) for x in blocks)]).tolist()
    placed = dict(zip(starts[:-1], blocks, strict=True))

    def with_arrays(name: str, matrix: Array, pattern: Any) -> tuple[Array, la.Pattern]:
        """A matrix with its constant arrays, and its pattern with that of every array."""
        parts = {start: getattr(block, name) for start, block in placed.items()}
        if not (arrays := {start: x for start, x in parts.items() if isinstance(x, la.Sparse)}):
            return matrix, pattern
        values = {start: x.value.astype(dtype) for start, x in arrays.items() if not has_steps(x)}
        entries = _overlaid(la.known_entries(pattern), {k: x.known for k, x in arrays.items()})
        return _overlaid(full_covariance(matrix, len(entries)), values), la.as_pattern(entries)

    parts, patterns = {}, dict(known.patterns)
    for name in "transition", "transition_cov":
        parts[name], patterns[name] = with_arrays(name, getattr(model, name), patterns[name])
    constant = parts["transition"], parts["transition_cov"]
    if varying := {start: x for start, x in placed.items() if has_steps(x.transition)}:
        own = {start: (x.transition.value, x.transition_cov.value) for start, x in varying.items()}
        parts["transition"], parts["transition_cov"] = tables(*constant, own)
        known = known._replace(semidefinite=all(x.semidefinite for x in blocks))
    if isinstance(blocks[0].observation, la.Sparse):  # There are several outputs.
        H = [x.observation for x in blocks]
        parts["observation"] = _side_by_side([x.value.astype(dtype) for x in H], rank=2)
        patterns["observation"] = la.as_pattern(np.hstack([x.known for x in H]))

    assert prior._known is not None
    cov, pattern = with_arrays("prior_cov", prior.cov, prior._known.pattern)
    diffuse = tuple(i for i, row in enumerate(pattern) if row[i] == math.inf)
    basis = _flat_basis(blocks, counts=np.diff(np.searchsorted(diffuse, starts)))
    of_prior = prior._known._replace(pattern=pattern, diffuse_states=diffuse, flat_basis=basis)
    prior = changed(prior, cov=cov, _known=of_prior)
    return changed(model, **parts, prior=prior, _known=known._replace(patterns=patterns)), constant


def _from_lists(blocks: Sequence[Matrices], R: Number, dtype: la.DType | None) -> LinearModel:
    def zeros_for_array(x: Any) -> Any:
        return np.zeros(x.shape).tolist() if isinstance(x, la.Sparse) else x

    def square(name: str) -> Rows:
        return block_diagonal([zeros_for_array(getattr(x, name)) for x in blocks])

    H = [x.observation for x in blocks]
    if isinstance(H[0], la.Sparse):
        rows: Any = np.hstack(list(map(zeros_for_array, H))).tolist()
    elif has_steps(rows := _side_by_side(H)):
        rows = rows[:, None, :]
    offset = _side_by_side([x.transition_offset for x in blocks])
    has_offset = has_steps(offset) or not all(is_exactly(x, 0) for x in offset)
    parts = {
        "transition": square("transition"),
        "transition_cov": _diagonal_if_possible(square("transition_cov")),
        "observation": rows,
        "observation_cov": R,
        "transition_offset": offset if has_offset else None,
        "mean": _side_by_side([x.prior_mean for x in blocks]),
        "cov": _diagonal_if_possible(square("prior_cov")),
    }
    if dtype is None:
        parts = jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x).tolist(), parts)
    prior = Gaussian(parts.pop("mean"), parts.pop("cov"))
    return LinearModel(**parts, prior=prior)


def _diagonal_if_possible(cov: Rows) -> list[Number] | Rows:
    is_diagonal = all(is_exactly(x, 0) for i, row in enumerate(cov) for x in row[:i])
    return [row[i] for i, row in enumerate(cov)] if is_diagonal else cov


def _flat_basis(blocks: Sequence[Matrices], counts: np.ndarray) -> la.Pattern | None:
    """The `flat_basis` of the whole, with the identity for the flat states of any other block."""
    if not any(x.flat_basis for x in blocks):
        return None
    each: Any = [x.flat_basis or np.eye(n).tolist() for x, n in zip(blocks, counts, strict=True)]
    return tuple(map(tuple, block_diagonal(each)))


def _side_by_side(parts: list[Any], rank: int = 1) -> Any:
    """Lists or arrays joined along their last axis. Those above a `rank` have an axis of steps."""
    arrays = [x for x in parts if not isinstance(x, list)]
    if not arrays:
        return [entry for part in parts for entry in part]
    xp: Any = jnp if is_traced(parts) else np
    parts = [as_array("features", x, arrays[0].dtype) for x in parts]
    if varying := [x for x in arrays if x.ndim > rank]:
        steps = _common_steps(varying)
        parts = [x[:steps] if x.ndim > rank else x for x in parts]
        parts = [xp.broadcast_to(x, (steps, *x.shape[-rank:])) for x in parts]
    return xp.concatenate(parts, axis=-1)


def tables(F: Any, Q: Any, blocks: dict[int, tuple[Array, Array]]) -> tuple[Array, Array]:
    """F and Q for each step, from constant ones and each step's blocks, by their first states."""
    dtype, steps = Q.dtype, _common_steps([own for own, _ in blocks.values()])
    Fs = {start: x[:steps].astype(dtype) for start, (x, _) in blocks.items()}
    Qs = {start: x[:steps] for start, (_, x) in blocks.items()}
    Qs = {k: x if x.dtype == dtype else without_underflow(x.astype(dtype)) for k, x in Qs.items()}
    return _overlaid(F[None], Fs), _overlaid(Q[None], Qs)


def _overlaid(matrix: Any, blocks: dict[int, Any]) -> Any:
    """A matrix with blocks of its own rank over its diagonal, each given by its first state."""
    xp: Any = jnp if is_traced(matrix, blocks) else np
    size, lead = matrix.shape[-1], matrix.ndim - 2
    for start, block in blocks.items():
        if (width := block.shape[-1]) == size:
            return block
        margins = [(0, 0)] * lead + [(start, size - start - width)] * 2
        is_own = np.pad(np.ones([1] * lead + [width, width], bool), margins)
        matrix = xp.where(is_own, xp.pad(block, margins), matrix)
    return matrix


def _common_steps(arrays: list[Any]) -> int:
    """The steps that some per-step arrays cover. A transition may lack an entry for the last."""
    lengths = sorted({len(x) for x in arrays})
    require(
        lengths[-1] - lengths[0] <= 1,
        f"the components' parts that vary with time must cover the same steps; got {lengths}",
    )
    return lengths[0]
