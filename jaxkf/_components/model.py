"""The linear model of some components, and how new features and times continue it."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._gaussian import Gaussian
from .._inputs import as_array, check_finite, full_covariance, is_traced, require, shape_error
from .._linalg import DType, Pattern
from .._pytree import assemble, changed, record, set_fields, static, transient
from .._statespace import LinearModel
from .._statespace.discretize import without_underflow
from .._statespace.equation import Formula
from .._statespace.future import followed_by
from .._statespace.model import fields
from .component import Component, Matrices, PerStep, Process, Values
from .lists import Number, Rows, as_rows, block_diagonal, common_steps, is_exactly, side_by_side

_RANKS = {"transition": (2,), "transition_cov": (1, 2), "prior_cov": (1, 2)}


@record
class Sources:
    """What a model's per-step parts were made from."""

    processes: tuple[Process, ...]  # The components that give F and Q from times.
    columns: tuple[int, ...] = static()  # The columns of H that are features.
    # The parts that vary with time in another way too, which features or times cannot continue.
    other_parts: tuple[str, ...] = static(default=())
    # With several outputs, how far each of the columns moves from one output to the next.
    strides: tuple[int, ...] = static(default=())


@record
class _ProcessFormula:
    """A `Formula`: the blocks of some processes, laid over a constant F and Q."""

    processes: tuple[Process, ...]
    constant: tuple[Array, Array]
    steps: int = static()

    def intervals(self) -> list[Array]:
        return [process.intervals()[: self.steps] for process in self.processes]

    def tables(self, intervals: Sequence[Array]) -> tuple[Array, Array]:
        blocks = [x.over(own) for x, own in zip(self.processes, intervals, strict=True)]
        return _tables(*self.constant, [x.states for x in self.processes], blocks)


@record
class ComponentModel(LinearModel):
    """A `LinearModel` whose forecasts can be given features and times, rather than matrices."""

    _sources: Sources = dataclasses.field(kw_only=True)
    # F and Q for each step, and the formula that gave them, which holds until either is replaced.
    _origin: tuple[Array, Array, Formula] | None = transient(default=None, init=False)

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
    def _formula(self) -> Formula | None:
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
        features = as_array("features", given, H.dtype)
        shapes = [(steps, len(columns)), *([(steps,)] if len(columns) == 1 else [])]
        if features.shape not in shapes:
            raise shape_error("features", features.shape, *shapes)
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
        ahead = [process.ahead(given, rows, steps, F.dtype) for process in processes]
        spans = [process.states for process in processes]
        # The other components' entries are copied from an earlier step, so there must be one.
        alone = spans[0] == slice(0, F.shape[-1])
        require(len(F) > 0 or alone, "times= needs a model of two rows or more")

        def continued(past: Array, blocks: list[Array]) -> Array:
            constant = past[-1] if len(past) else np.zeros(past.shape[1:], past.dtype)
            return followed_by(past, rows - 1, _overlaid(constant, spans, blocks))

        F = continued(F, [x.transition for x in ahead])
        Q = continued(Q, [x.transition_cov for x in ahead])
        model, own = changed(self, transition=F, transition_cov=Q), [(x, x) for x in spans]
        return model._forgetting("transition", own)._forgetting("transition_cov", own)

    def _forgetting(self, part: str, places: list[tuple[Any, Any]]) -> "ComponentModel":
        """The model without any claim that some entries of a part are zeros or ones.

        New rows need not have those that the old ones happened to have.
        """
        known = np.array(self._structure.patterns[part], object)
        for place in places:
            known[place] = None
        patterns = self._structure.patterns | {part: tuple(map(tuple, known.tolist()))}
        return changed(self, _known=self._structure._replace(patterns=patterns))


def assembled(
    components: Sequence[Component],
    values: Sequence[Values],
    matrices: Sequence[Matrices],
    observation_var: Number,
    dtype: DType | None,
) -> LinearModel:
    """The model whose state is that of each component in turn, and whose output is their sum.

    Without a `dtype` it is made of Python numbers, and so takes the precision of the data.
    """
    given, matrices = matrices, list(map(as_lists, components, matrices))
    ends = np.cumsum([0, *(component.size for component in components)]).tolist()
    spans = [slice(*pair) for pair in itertools.pairwise(ends)]
    model = _with_arrays(_constant_part(matrices, observation_var, dtype), spans, given)
    precision, constant = model._dtype, (model.transition, model.transition_cov)
    varying = [(span, x.per_step) for span, x in zip(spans, matrices, strict=True) if x.per_step]
    if varying:
        semidefinite = all(
            x.per_step.semidefinite if x.per_step else not isinstance(x.transition_cov[0], list)
            for x in matrices
        )
        own_spans, blocks = zip(*varying, strict=True)
        F, Q = _tables(*constant, own_spans, blocks)
        known = model._structure._replace(semidefinite=semidefinite)
        model = changed(model, transition=F, transition_cov=Q, _known=known)

    processes, other_parts = [], set()
    columns: list[int] = []
    strides: list[int] = []
    for component, own, part, span in zip(components, values, matrices, spans, strict=True):
        if (process := component.process(own, span.start)) is not None:
            processes.append(process)
        elif part.per_step:
            other_parts.add("transition")
        if component.known_features is not None:
            count = component.known_features.shape[1]
            columns += range(span.start, span.start + count)
            strides += [count] * count * (component.outputs is not None)
        elif _varies(part.observation):
            other_parts.add("observation")
    if not (processes or columns):
        return model
    sources = Sources(tuple(processes), tuple(columns), tuple(sorted(other_parts)), tuple(strides))
    sources = _in_precision(sources, precision)
    model = assemble(ComponentModel, **fields(model), _known=model._known, _sources=sources)
    if processes and "transition" not in other_parts and is_traced(F, Q) and len(F) > 0:
        formula = _ProcessFormula(tuple(processes), constant, steps=len(F))
        model = changed(model, _origin=(F, Q, formula))
    return model


def _in_precision(sources: Sources, dtype: DType) -> Sources:
    return jax.tree.map(lambda x: as_array("times", x, dtype), sources)


def _constant_part(parts: Sequence[Matrices], R: Number, dtype: DType | None) -> LinearModel:
    """The model, with stand-ins for the blocks of F and Q that vary with time."""

    def stand_in(x: Matrices) -> Matrices:
        # The value is arbitrary, but is neither of those that the filters would skip.
        F = [[0.0 if is_exactly(entry, 0) else 0.5 for entry in row] for row in x.transition]
        return x._replace(transition=F, transition_cov=[[0.5] * len(F)] * len(F))

    parts = [stand_in(x) if x.per_step else x for x in parts]
    pairs = [(x, len(x.transition)) for x in parts]
    prior_cov = block_diagonal([as_rows(x.prior_cov or [math.inf] * n) for x, n in pairs])
    diffuse = tuple(i for i, row in enumerate(prior_cov) if is_exactly(row[i], math.inf))
    offset = None
    if any(x.transition_offset is not None for x in parts):
        offsets = [(x.transition_offset, n) for x, n in pairs]
        offset = side_by_side([[0.0] * n if c is None else c for c, n in offsets])
    Q = block_diagonal([as_rows(x.transition_cov) for x in parts])
    pieces = {
        "transition": block_diagonal([x.transition for x in parts]),
        "transition_cov": Q if any(x.per_step for x in parts) else _diagonal_if_possible(Q),
        "observation": _observation([x.observation for x in parts]),
        "observation_cov": R,
        "transition_offset": offset,
        "mean": [entry for x, n in pairs for entry in x.prior_mean or [0.0] * n],
        "cov": _diagonal_if_possible(prior_cov),
    }
    if dtype is None:
        pieces = jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x).tolist(), pieces)
    prior = Gaussian(pieces.pop("mean"), pieces.pop("cov"))
    assert prior._known is not None
    known = prior._known._replace(diffuse_states=diffuse, flat_basis=_flat_basis(parts, diffuse))
    return LinearModel(**pieces, prior=changed(prior, _known=known))


def _flat_basis(parts: Sequence[Matrices], diffuse: tuple[int, ...]) -> Pattern | None:
    """The `flat_basis` of the whole, with the identity for any part that has none."""
    if not any(x.flat_basis for x in parts):
        return None
    ends = np.cumsum([0, *(len(x.transition) for x in parts)])
    counts = np.diff(np.searchsorted(diffuse, ends))
    blocks: Any = [x.flat_basis or np.eye(n).tolist() for x, n in zip(parts, counts, strict=True)]
    return tuple(map(tuple, block_diagonal(blocks)))


def _varies(observation: Any) -> bool:
    if isinstance(observation, la.Sparse):
        return bool(observation.value.ndim == 3)
    return not isinstance(observation, list)


def _observation(parts: list[Any]) -> Any:
    """H; or if there are several outputs, a stand-in with its zeros and ones."""
    if isinstance(parts[0], la.Sparse):
        return np.nan_to_num(np.hstack([x.known for x in parts]), nan=0.5).tolist()
    H = side_by_side(parts)
    return H if isinstance(H, list) else H[:, None, :]


def _with_arrays(model: LinearModel, spans: list[slice], given: Sequence[Matrices]) -> LinearModel:
    """The model with the matrices that were given as whole arrays, in place of their stand-ins."""
    dtype, size = model._dtype, spans[-1].stop

    def overlaid(matrix: Any, name: str) -> Any:
        for span, part in zip(spans, (getattr(x, name) for x in given), strict=True):
            if isinstance(part, la.Sparse) and is_traced(part.value):
                whole = full_covariance(matrix, size)
                matrix = _overlaid(whole, [span], [part.value.astype(dtype)[None]])[0]
        return matrix

    parts = {x: overlaid(getattr(model, x), x) for x in ("transition", "transition_cov")}
    if isinstance(given[0].observation, la.Sparse):
        blocks = [x.observation.value.astype(dtype) for x in given]
        xp: Any = jnp if is_traced(blocks) else np
        if tables := [x for x in blocks if x.ndim == 3]:
            blocks = [xp.broadcast_to(x, (common_steps(tables), *x.shape[-2:])) for x in blocks]
        parts["observation"] = xp.concatenate(blocks, axis=-1)
    prior = changed(model.prior, cov=overlaid(model.prior.cov, "prior_cov"))
    return changed(model, prior=prior, **parts)


def _diagonal_if_possible(cov: Rows) -> list[Number] | Rows:
    is_diagonal = all(is_exactly(x, 0) for i, row in enumerate(cov) for x in row[:i])
    return [row[i] for i, row in enumerate(cov)] if is_diagonal else cov


def _tables(
    F: Array, Q: Array, spans: Sequence[slice], blocks: Sequence[PerStep]
) -> tuple[Array, Array]:
    """F and Q for each step, with that step's blocks in place of some of their own."""
    dtype, steps = Q.dtype, common_steps([x.transition for x in blocks])
    Fs = [x.transition[:steps].astype(dtype) for x in blocks]
    Qs = [x.transition_cov[:steps] for x in blocks]
    Qs = [x if x.dtype == dtype else without_underflow(x.astype(dtype)) for x in Qs]
    return _overlaid(F, spans, Fs), _overlaid(Q, spans, Qs)


def _overlaid(matrix: Any, spans: Sequence[slice], blocks: Sequence[Array]) -> Array:
    """A matrix for each step, with that step's blocks over some spans of its diagonal."""
    xp: Any = jnp if is_traced(matrix, blocks) else np
    size, whole = len(matrix), matrix[None]
    for span, block in zip(spans, blocks, strict=True):
        if span.stop - span.start == size:
            return block
        own = (span.start <= np.arange(size)) & (np.arange(size) < span.stop)
        placed = xp.pad(block, [(0, 0), *[(span.start, size - span.stop)] * 2])
        whole = xp.where(np.outer(own, own)[None], placed, whole)
    return whole


def as_lists(component: Component, matrices: Matrices) -> Matrices:
    """Its matrices with lists for any constant arrays, once their sizes have been checked."""
    parts = matrices._asdict()
    del parts["flat_basis"]
    if parts.pop("per_step") is not None:
        del parts["transition_cov"]
    if component.outputs is not None:
        H, wanted = parts.pop("observation"), (component.outputs, component.size)
        require(
            isinstance(H, la.Sparse) and H.shape == wanted,
            f"the observation of {component.name} must be a matrix of shape {wanted} with_pattern",
        )
    for name, part in parts.items():
        if part is None:
            continue
        has_steps = name in ("observation", "transition_offset") and getattr(part, "ndim", 0) == 2
        if not has_steps:
            parts[name] = part = _lists(part)
        shape = part.shape[1:] if has_steps else _shape(part)
        ranks = _RANKS.get(name, (1,))
        require(
            shape in [(component.size,) * rank for rank in ranks],
            f"{component.name} has size {component.size}, but its {name} has shape {shape}",
        )
    return matrices._replace(**parts)


def _lists(x: Any) -> Any:
    if isinstance(x, la.Sparse):
        if not is_traced(x.value):
            return _lists(np.asarray(x.value))
        # These stand in for the entries until the array takes their place. They make a covariance.
        return np.where(np.isnan(x.known), np.eye(x.shape[0]) / 2 + 1e-6, x.known).tolist()
    if isinstance(x, np.ndarray) and x.ndim:
        return x.astype(float).tolist()
    has_entries = isinstance(x, list | tuple) or getattr(x, "ndim", 0) > 0
    return [_lists(entry) for entry in x] if has_entries else x


def _shape(x: Any) -> tuple[int, ...]:
    if not isinstance(x, list):
        return ()
    inner = {_shape(entry) for entry in x}
    return len(x), *(inner.pop() if len(inner) == 1 else (-1,))
