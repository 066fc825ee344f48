"""The linear model of some blocks, and how new features and times continue it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._gaussian import Gaussian
from .._inputs import as_array, check_finite, is_traced, require, shape_error
from .._pytree import assemble, changed, record, static
from .._statespace import LinearModel
from .._statespace.discretize import without_underflow
from .._statespace.future import followed_by
from .blocks import Matrices, Regression, block_diagonal, is_exactly
from .matern import Matern
from .times import intervals, on_clock


@record
class Process:
    """A Matérn block with its parameters, and the first of its states."""

    block: Matern
    var: Array
    length: Array
    start: int = static()


@record
class Sources:
    """What a model's per-step parts were made from."""

    processes: tuple[Process, ...]
    columns: tuple[int, ...] = static()  # those of H that are features


@record
class ComponentModel(LinearModel):
    """A `LinearModel` whose forecasts can be given features and times, rather than matrices."""

    _sources: Sources = dataclasses.field(kw_only=True)

    def __init__(self, *parts: Any, _sources: Sources, **named: Any) -> None:
        LinearModel.__init__(self, *parts, **named)
        dtype = self.prior.mean.dtype
        vars(self)["_sources"] = jax.tree.map(lambda x: as_array("times", x, dtype), _sources)

    def replace(self, **parts: Any) -> "ComponentModel":
        """The same model with some parts changed, which then no longer follow from the sources."""
        sources = self._sources
        if parts.keys() & {"transition", "transition_cov"}:
            sources = changed(sources, processes=())
        if "observation" in parts:
            sources = changed(sources, columns=())
        return LinearModel.replace(changed(self, _sources=sources), **parts)  # type: ignore[return-value]

    def _with_future(
        self, rows: int, steps: int, future: dict[str, Any]
    ) -> tuple["ComponentModel", dict[str, Any]]:
        """The model with any features and times in place, and the rest of the future."""
        future = dict(future)
        parts: dict[str, Any] = {}
        if "features" in future and self._sources.columns:
            parts |= self._with_features(rows, steps, future.pop("features"))
        if "times" in future and self._sources.processes:
            parts |= self._with_times(rows, steps, future.pop("times"))
        # New rows need not have the zeros and ones of the old.
        patterns = vars(self)["_patterns"]
        if "observation" in parts:
            known = enumerate(patterns["observation"][0])
            row = tuple(None if i in self._sources.columns else x for i, x in known)
            patterns = patterns | {"observation": (row,)}
        for name in parts.keys() - {"observation"}:
            patterns = patterns | {name: self._loosened(patterns[name])}
        model = changed(self, **parts, _patterns=patterns)
        for name, part, given in (
            ("features", "observation", self._sources.columns),
            ("times", "transition", self._sources.processes),
        ):
            have = len(getattr(model, part)) + (part == "transition") if given else None
            require(
                have in (None, rows + steps) or part in future,
                f"the model has {name} for {have} steps, and the forecast needs {rows + steps}; "
                f"pass {name}= for the {steps} steps ahead",
            )
        return model, future

    def _with_features(self, rows: int, steps: int, given: Any) -> dict[str, Array]:
        H, columns = self.observation, self._sources.columns
        features = as_array("features", given, H.dtype)
        shapes = [(steps, len(columns)), *([(steps,)] if len(columns) == 1 else [])]
        if features.shape not in shapes:
            raise shape_error("features", features.shape, *shapes)
        check_finite("features", features)
        require(len(H) >= rows, f"y has {rows} rows, but the model has features for {len(H)}")
        xp: Any = jnp if is_traced(H, features) else np
        states = np.arange(H.shape[-1])
        spread = features.reshape(steps, 1, -1)[..., np.searchsorted(columns[:-1], states)]
        new = xp.where(np.isin(states, columns)[None, None], spread, H[-1:])
        return {"observation": followed_by(H, rows, new)}

    def _with_times(self, rows: int, steps: int, given: Any) -> dict[str, Array]:
        F, Q, moves = self.transition, self.transition_cov, []
        for process in self._sources.processes:
            block = process.block
            new, known = on_clock(given, block.clock).astype(F.dtype), len(block.times)
            if len(new) != steps:
                raise shape_error("times", (len(new),), (steps,))
            require(known >= rows, f"y has {rows} rows, but the model has times for {known}")
            times = followed_by(block.times[rows - 1 : rows], 1, new)
            require(
                intervals(times) >= 0,
                "times must not be before that of y's last row. For earlier ones, give matern all "
                "the times in order and y a NaN at the new ones, and use smooth",
            )
            moves.append(changed(block, times=times).moves(process.var, process.length))
        require(len(F) > 0 or F.shape[-1] == block.size, "times= needs a model of two rows or more")
        spans = [(x.start, x.start + x.block.size) for x in self._sources.processes]
        usual: Any = (x[-1] if len(x) else np.zeros(x.shape[1:], x.dtype) for x in (F, Q))
        F_new, Q_new = map(_overlaid, usual, [spans] * 2, zip(*moves, strict=True))
        return {
            "transition": followed_by(F, rows - 1, F_new),
            "transition_cov": followed_by(Q, rows - 1, Q_new),
        }

    def _loosened(self, pattern: Any) -> Any:
        """A pattern that claims nothing of the processes' own entries."""
        known = np.array(pattern, object)
        for process in self._sources.processes:
            own = slice(process.start, process.start + process.block.size)
            known[own, own] = None
        return tuple(map(tuple, known.tolist()))


def assembled(blocks: Sequence[Any], values: list[list[Any]], R: Any, dtype: Any) -> LinearModel:
    """The model of blocks at their values. Without a `dtype`, it takes that of the data."""
    parts: list[Matrices] = [block.matrices(*x) for block, x in zip(blocks, values, strict=True)]
    starts = np.cumsum([0, *(block.size for block in blocks)]).tolist()
    varying = [i for i, part in enumerate(parts) if part.steps]
    noise = [var for part in parts for var in part.noise]
    if varying:
        alone = [[x.noise] if x.steps else [[[var]] for var in x.noise] for x in parts]
        noise = block_diagonal([square for squares in alone for square in squares])
    flat = [[[math.inf]]]
    cov = block_diagonal(
        [x for p in parts for x in ([p.prior] if p.prior else flat * len(p.noise))]
    )
    unknown = tuple(i for i, row in enumerate(cov) if is_exactly(row[i], math.inf))
    if all(is_exactly(x, 0) for i, row in enumerate(cov) for x in row[:i]):
        cov = [row[i] for i, row in enumerate(cov)]
    pieces = [
        block_diagonal([part.transition for part in parts]),
        noise,
        _side_by_side([part.observation for part in parts]),
        R,
        [x for part in parts for x in part.mean or [0.0] * len(part.noise)],
        cov,
    ]
    if dtype is None:  # Python numbers, which take the precision of the data
        pieces = jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x).tolist(), pieces)
    F, Q, H, R, mean, cov = pieces
    model = LinearModel(F, Q, H, R, changed(Gaussian(mean, cov), _flat_states=unknown))

    pairs = zip(blocks, starts, strict=False)
    columns = [i + j for x, i in pairs if isinstance(x, Regression) for j in range(x.size)]
    if not (varying or columns):
        return model
    precision = model.prior.mean.dtype
    processes = tuple(Process(blocks[i], values[i][0], values[i][1], starts[i]) for i in varying)
    processes = jax.tree.map(lambda x: as_array("times", x, precision), processes)
    fields = vars(model) | {"_sources": Sources(processes, tuple(columns))}
    if varying:
        spans = [(starts[i], starts[i + 1]) for i in varying]
        Fs, Qs = zip(*(part.steps for part in parts if part.steps), strict=True)
        if Qs[0].dtype != precision:
            Fs = tuple(F.astype(precision) for F in Fs)
            Qs = tuple(without_underflow(Q.astype(precision)) for Q in Qs)
        fields["transition"] = _overlaid(model.transition, spans, Fs)
        fields["transition_cov"] = _overlaid(model.transition_cov, spans, Qs)
        fields["_definite"] = True  # Q is, wherever its variances are valid
    return assemble(ComponentModel, **fields)


def _overlaid(matrix: Any, spans: list[tuple[int, int]], blocks: Sequence[Array]) -> Array:
    """A matrix for each step, with that step's blocks over some spans of its diagonal."""
    xp: Any = jnp if is_traced(matrix, blocks) else np
    size, whole = len(matrix), matrix[None]
    for (start, stop), block in zip(spans, blocks, strict=True):
        if stop - start == size:
            return block
        own = (start <= np.arange(size)) & (np.arange(size) < stop)
        placed = xp.pad(block, [(0, 0), *[(start, size - stop)] * 2])
        whole = xp.where(np.outer(own, own)[None], placed, whole)
    return whole


def _side_by_side(rows: list[Any]) -> Any:
    """The observation: one row, or one for each step if any block has features."""
    tables = [row for row in rows if not isinstance(row, list)]
    if not tables:
        return [entry for row in rows for entry in row]
    xp, first = jnp if is_traced(rows) else np, tables[0]
    rows = [as_array("features", row, first.dtype) for row in rows]
    wide = [xp.broadcast_to(row, (len(first), row.shape[-1])) for row in rows]
    return xp.concatenate(wide, axis=1)[:, None, :]
