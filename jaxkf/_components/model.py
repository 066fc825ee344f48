"""The linear model of some components, and how new features and times continue it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._inputs import as_array, check_finite, is_traced, require
from .._pytree import assemble, changed, record, set_fields, static, transient
from .._statespace import LinearModel
from .._statespace.forecasting import followed_by
from .._statespace.model import fields
from .blocks import blocks_of, has_steps, joined, tables
from .component import Component, Matrices, Values
from .lists import Number
from .matern import MaternProcess, intervals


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


def assembled(
    components: Sequence[Component],
    values: Sequence[Values],
    matrices: Sequence[Matrices],
    observation_var: Number,
    dtype: la.DType | None,
) -> LinearModel:
    """The model of a sum, with its `Sources` if any component has features or times."""
    each = list(map(blocks_of, components, matrices))
    model, constant = joined([block for own in each for block in own], observation_var, dtype)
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


def _in_precision(sources: Sources, dtype: la.DType) -> Sources:
    return jax.tree.map(lambda x: as_array("times", x, dtype), sources)
