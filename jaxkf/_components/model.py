"""The linear model of a sum, whose state is that of each component's blocks in turn.

It is made from the blocks' lists, with zeros for any matrix that is a whole array. Those arrays are
then laid over the zeros, and their patterns with them.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._gaussian import Gaussian
from .._inputs import as_array, check_finite, full_covariance, is_traced, require
from .._pytree import assemble, changed, record, set_fields, static, transient
from .._statespace import LinearModel
from .._statespace.discretize import without_underflow
from .._statespace.forecasting import followed_by
from .._statespace.model import fields
from .component import Component, Matrices, Values
from .lists import Number, Rows, block_diagonal, diagonal, is_exactly, with_pattern
from .matern import MaternProcess, intervals


def assembled(
    components: Sequence[Component],
    values: Sequence[Values],
    matrices: Sequence[Matrices],
    observation_var: Number,
    dtype: la.DType | None,
) -> LinearModel:
    """The model of a sum, with its `Sources` if any component has features or times."""
    each = list(map(blocks_of, components, matrices))
    model, constant = _joined([block for own in each for block in own], observation_var, dtype)
    processes, other_parts, start = [], set(), 0
    columns: list[int] = []
    strides: list[int] = []
    for component, own, blocks in zip(components, values, each, strict=True):
        if (process := component.process(own, start)) is not None:
            processes.append(process)
        elif has_steps(blocks[0].transition):
            other_parts.add("transition")
        if component.known_features is not None:
            count = component.known_features.shape[1]
            columns += range(start, start + count)
            strides += [count] * count if component.outputs else []
        elif any(has_steps(x.observation) for x in blocks):
            other_parts.add("observation")
        start += component.size
    if not (processes or columns):
        return model
    sources = Sources(tuple(processes), tuple(columns), tuple(sorted(other_parts)), tuple(strides))
    sources, F, Q = _in_precision(sources, model._dtype), model.transition, model.transition_cov
    model = assemble(ComponentModel, **fields(model), _known=model._known, _sources=sources)
    if processes and "transition" not in other_parts and is_traced(F, Q) and len(F) > 0:
        model = changed(model, _origin=(F, Q, _ProcessFormula(tuple(processes), constant, len(F))))
    return model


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


def _joined(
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


# A model that keeps its features and times, so that a forecast can continue them.


@record
class Sources:
    """What a model's per-step parts were made from."""

    processes: tuple[MaternProcess, ...]  # The components that give F and Q from times.
    columns: tuple[int, ...] = static()  # The columns of H that are features.
    # The parts that vary with time in another way too, which features or times cannot continue.
    other_parts: tuple[str, ...] = static(default=())
    # With several outputs, how far each of the columns moves from one output to the next.
    strides: tuple[int, ...] = static(default=())


@record
class _ProcessFormula:
    """A `Formula`: the blocks of some processes, laid over a constant F and Q."""

    processes: tuple[MaternProcess, ...]
    constant: tuple[Array, Array]
    steps: int = static()

    def intervals(self) -> list[Array]:
        return [intervals(process.block.times)[: self.steps] for process in self.processes]

    def tables(self, gaps: Sequence[Array]) -> tuple[Array, Array]:
        pairs = zip(self.processes, gaps, strict=True)
        return tables(*self.constant, {process.start: process.over(x) for process, x in pairs})


@record
class ComponentModel(LinearModel):
    """A `LinearModel` whose forecasts can be given features and times, rather than matrices."""

    _sources: Sources = dataclasses.field(kw_only=True)
    # F and Q for each step, and the formula that gave them, which holds until either is replaced.
    _origin: tuple[Array, Array, _ProcessFormula] | None = transient(default=None, init=False)

    def __init__(self, *parts: Any, _sources: Sources, **named: Any) -> None:
        LinearModel.__init__(self, *parts, **named)
        set_fields(self, _sources=_in_precision(_sources, self._dtype))

    def replace(self, **parts: Any) -> "ComponentModel":
        """The same model with some parts changed, which then no longer follow from the sources."""
        sources = self._sources
        if parts.keys() & {"transition", "transition_cov"}:
            sources = changed(sources, processes=())
        if "observation" in parts:
            sources = changed(sources, columns=())
        return LinearModel.replace(changed(self, _sources=sources), **parts)

    @property
    def _formula(self) -> _ProcessFormula | None:
        F, Q, formula = self._origin or (None, None, None)
        return formula if F is self.transition and Q is self.transition_cov else None

    def _with_future(
        self, rows: int, steps: int, future: dict[str, Any]
    ) -> tuple["ComponentModel", dict[str, Any]]:
        model, future, sources = self, dict(future), self._sources
        for keyword, part, is_used, continued in (
            ("features", "observation", sources.columns, ComponentModel._with_features),
            ("times", "transition", sources.processes, ComponentModel._with_times),
        ):
            if not is_used:
                continue
            if keyword in future:
                require(
                    part not in sources.other_parts,
                    f"{keyword}= cannot continue this model, in which another component varies "
                    "with time too; give every component its rows for the steps ahead instead",
                )
                model = continued(model, rows, steps, future.pop(keyword))
            covered = len(getattr(model, part)) + (part == "transition")
            require(
                covered == rows + steps or part in future,
                f"the model has {keyword} for {covered} steps, and the forecast needs "
                f"{rows + steps}; pass {keyword}= for the {steps} steps ahead",
            )
        return model, future

    def _with_features(self, rows: int, steps: int, given: Any) -> "ComponentModel":
        H, columns = self.observation, self._sources.columns
        shapes = [(steps, len(columns)), *([(steps,)] if len(columns) == 1 else [])]
        features = as_array("features", given, H.dtype, *shapes)
        check_finite("features", features)
        require(len(H) >= rows, f"y has {rows} rows, but the model has features for {len(H)}")
        xp: Any = jnp if is_traced(H, features) else np
        outputs = np.arange(H.shape[1])[:, None]
        places = outputs, columns + outputs * np.array(self._sources.strides or 0)
        which = np.full(H.shape[1:], -1)  # This says which feature each entry of H is, if any.
        which[places] = np.arange(len(columns))
        new = xp.where(which[None] >= 0, features.reshape(steps, -1)[:, which], H[-1:])
        model = changed(self, observation=followed_by(H, rows, new))
        return model._forgetting("observation", [places])

    def _with_times(self, rows: int, steps: int, given: Any) -> "ComponentModel":
        F, Q, processes = self.transition, self.transition_cov, self._sources.processes
        ahead = {x.start: x.ahead(given, rows, steps, F.dtype) for x in processes}
        # The other components' entries are copied from an earlier step, so there must be one.
        is_alone = processes[0].block.size == F.shape[-1]
        require(len(F) > 0 or is_alone, "times= needs a model of two rows or more")
        last_F, last_Q = (x[-1] if len(x) else np.zeros(x.shape[1:], x.dtype) for x in (F, Q))
        new_F, new_Q = tables(last_F, last_Q, ahead)
        F, Q = followed_by(F, rows - 1, new_F), followed_by(Q, rows - 1, new_Q)
        own = [(slice(x.start, x.start + x.block.size),) * 2 for x in processes]
        model = changed(self, transition=F, transition_cov=Q)
        return model._forgetting("transition", own)._forgetting("transition_cov", own)

    def _forgetting(self, part: str, places: list[Any]) -> "ComponentModel":
        """The model without any claim that some entries of a part are zeros or ones.

        New rows need not have those that the old ones happened to have.
        """
        known = np.array(self._structure.patterns[part], object)
        for place in places:
            known[place] = None
        patterns = self._structure.patterns | {part: la.as_pattern(known)}
        return changed(self, _known=self._structure._replace(patterns=patterns))


def _in_precision(sources: Sources, dtype: la.DType) -> Sources:
    return jax.tree.map(lambda x: as_array("times", x, dtype), sources)
