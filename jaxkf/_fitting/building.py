"""A user's function from parameters to a model, as a program and its values."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import _running as running
from .._gaussian import Gaussian, precision
from .._inputs import is_traced, require
from .._pytree import changed, notes_of, record, static, with_notes
from .._statespace.parts import check_lengths, fields, per_step
from .._statespace.system import Model, ready


@dataclasses.dataclass(frozen=True)
class Outline:
    """What the filters know of a model before they know its values."""

    structure: Any
    plain: Any = dataclasses.field(compare=False)
    """Each leaf if it is all zeros, ones and infinities, such as a flat prior; or else None."""
    notes: Any = dataclasses.field(compare=False)
    key: Any


@record
class Builder:
    """Call it with parameters for a model, whose per-step parts may be padded."""

    leaves: running.Function
    outline: Outline = static()

    def __call__(self, params: Any) -> Model:
        return self.assembled(self.leaves(params))

    def assembled(self, leaves: list[Any]) -> Model:
        given = iter(leaves)
        every = [next(given) if x is None else x for x in self.outline.plain]
        return with_notes(self.outline.structure.unflatten(every), self.outline.notes)


class Traced:
    """What `build` did when it was called once, on parameters like the example."""

    def __init__(self, build: Callable[[Any], Model], example: Any, y: Any) -> None:
        def leaves(params: Any) -> list[Any]:
            with jax.numpy_dtype_promotion("standard"):  # the precision is not yet settled
                model = build(params)
            require(
                hasattr(model, "_stages"),
                "model(params) must return a LinearModel or NonlinearModel; got "
                f"{type(model).__name__}",
            )
            self.dtype = precision(model, y)
            if not hasattr(model, "_patterns") or model.prior.mean.dtype != self.dtype:
                model = ready(model, y).replace()
            self._notes = notes_of(changed(model, prior=_with_flat_states(model.prior)))
            # Keep the parts that are constants, and of the others only their shapes.
            self._moving = [name for name, part in fields(model).items() if is_traced(part)]
            self._model = changed(
                model, **{k: jax.tree.map(_described, getattr(model, k)) for k in self._moving}
            )
            return [x for x, _, plain in _leaves(model) if not plain]

        self._leaves = running.hoisted(leaves, example)

    @property
    def states(self) -> int:
        return len(self._model.prior.mean)

    @property
    def outputs(self) -> int:
        H, states = self._model.observation, len(self._model.prior.mean)
        if callable(H):
            return H.outputs
        return H.shape[-2] if H.ndim > 1 else 1 if H.ndim else states

    def builder(self, steps: int) -> tuple[Builder, int | None]:
        """A builder for a series, and the length to pad that to, if it can be padded."""
        model, size = self._model, running.padded_length(steps)
        check_lengths(model, steps)
        function, leaves = None, _leaves(model)
        if running.is_padding():
            by_row = [by_row for _, by_row, plain in leaves if not plain]
            function = running.with_padded_rows(self._leaves, by_row, steps, size)
        padded = function is not None
        function = function or running.traced(self._leaves, *self._leaves.program.arguments)
        plain, notes = [x.copy() if plain else None for x, _, plain in leaves], self._notes
        outline = Outline(jax.tree.structure(model), plain, notes, running.key_of((plain, notes)))
        return Builder(function, outline), size if padded else None

    def model(self, builder: Builder, params: Any) -> Model:
        """What ``build(params)`` gives, without compiling its operations for each length."""
        given, made = (
            fields(self._model),
            builder.assembled(running.evaluated(builder.leaves, params)),
        )

        def trimmed(x: Any, like: Any) -> Any:
            x = x if is_traced(x) else np.asarray(x)
            return x if x.shape == like.shape else x[: len(like)]

        parts = {
            name: jax.tree.map(trimmed, getattr(made, name), part) if name in self._moving else part
            for name, part in given.items()
        }
        model = type(made)(**parts)
        return with_notes(model, self._notes) if is_traced(model) else model


def _with_flat_states(prior: Gaussian) -> Gaussian:
    """Note which variances are infinite, which the filter cannot see once they are arguments."""
    if is_traced(prior.cov):
        return prior
    flat = np.flatnonzero(np.isinf(np.diagonal(prior.cov)))
    return changed(prior, _flat_states=tuple(flat.tolist()))


def _described(x: Any) -> Any:
    return jax.ShapeDtypeStruct(x.shape, x.dtype) if is_traced(x) else x


def _leaves(model: Model) -> list[tuple[Any, bool, bool]]:
    """Each leaf, whether it has a row for each step, and whether it is plain."""
    varying, found = per_step(model), []
    for (field, *_), x in jax.tree.leaves_with_path(model):
        by_row = field.name in varying
        fixed = isinstance(x, np.ndarray) and not (by_row or callable(getattr(model, field.name)))
        found.append((x, by_row, fixed and bool(np.isin(x, (0, 1, -1, np.inf)).all())))
    return found
