"""A user's function from parameters to a model, as a program and its values."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import ShapeDtypeStruct as Shape

from .. import _running as running
from .._gaussian import precision
from .._inputs import is_traced, require
from .._pytree import changed, record, static
from .model import Model, fields, in_precision, ready
from .system import known_of

Params = Any
"""Any pytree of arrays."""


@dataclasses.dataclass(frozen=True)
class Outline:
    """What the filters know of a model before they know its values."""

    structure: Any  # That of the model as a pytree.
    key: Hashable  # It stands for the next two fields when outlines are compared.
    # Each leaf if it is all zeros, ones and infinities, like a flat prior; or else None.
    trivial: list[np.ndarray | None] = dataclasses.field(compare=False)
    known: Any = dataclasses.field(compare=False)  # The `_known` of it, its regimes and priors.

    @staticmethod
    def of(model: Model) -> "Outline":
        def if_trivial(model: Model, path: Any, x: Any) -> np.ndarray | None:
            name = path[0].name
            constant = isinstance(x, np.ndarray) and name not in (*model._per_step(), "family")
            constant = constant and not callable(getattr(model, name))
            return x.copy() if constant and np.isin(x, (0, 1, -1, np.inf)).all() else None

        trivial = [
            if_trivial(x, *pair) for x in model._regimes for pair in jax.tree.leaves_with_path(x)
        ]
        trivial += [None] * len(jax.tree.leaves(model._chain))
        known = model._structure, [(x._structure, known_of(x.prior)) for x in model._regimes]
        key = running.interned(running.key_of((trivial, known)))
        return Outline(jax.tree.structure(model), key, trivial, known)

    def leaves_of(self, model: Model) -> list[Any]:
        """The leaves of a model that are not trivial."""
        pairs = zip(jax.tree.leaves(model), self.trivial, strict=True)
        return [x for x, trivial in pairs if trivial is None]

    def filled(self, leaves: list[Any]) -> Model:
        """The model with those leaves."""
        given = iter(leaves)
        model = self.structure.unflatten([next(given) if x is None else x for x in self.trivial])
        return self.knowing(model)

    def knowing(self, model: Model) -> Model:
        """A model of this outline, with what is known of it."""
        of_model, of_regimes = self.known
        regimes = [
            changed(x, prior=changed(x.prior, _known=of_prior), _known=known)
            for x, (known, of_prior) in zip(model._regimes, of_regimes, strict=True)
        ]
        return changed(model._with_regimes(regimes), _known=of_model)


@record
class Builder:
    """Call it with parameters for a model, whose per-step parts may be padded."""

    leaves: running.Function
    outline: Outline = static()
    inputs: Any = None  # The inputs of one series, if the function takes any.

    def __call__(self, params: Params) -> Model:
        return self.outline.filled(self.leaves(params, self.inputs))

    def noise_only(self, example: Params, candidates: list[bool]) -> list[bool]:
        """Which candidate leaves of the parameters enter the noise covariances.

        If some of them enter neither F nor H, only those count.
        """

        def parts(params: Params) -> Any:
            regimes = self(params)._regimes
            pairs = (
                [(x.transition_cov, x.observation_cov) for x in regimes],
                [(x.transition, x.observation) for x in regimes],
            )
            return [[x for x in jax.tree.leaves(pair) if is_traced(x)] for pair in pairs]

        jaxpr, (covariances, _) = jax.make_jaxpr(parts, return_shape=True)(example)
        leaves = range(len(candidates))
        effects = [running.depend_on(jaxpr, [i == j for j in leaves]) for i in leaves]
        noise = [x and any(y[: len(covariances)]) for x, y in zip(candidates, effects, strict=True)]
        alone = [x and not any(y[len(covariances) :]) for x, y in zip(noise, effects, strict=True)]
        return alone if any(alone) else noise


class TracedBuild:
    """What `build` did when it was called once, on parameters like the example and any inputs."""

    dtype: np.dtype  # The precision that the model and `y` call for.
    like: Model  # The model, with only the shapes of the parts that depend on the parameters.

    def __init__(self, build: Any, example: Params, y: Any, inputs: Any = None) -> None:
        self._example, self._inputs = example, inputs

        def leaves(params: Params, inputs: Any) -> list[Any]:
            with jax.numpy_dtype_promotion("standard"):  # The precision is not yet settled.
                model = build(params) if inputs is None else build(params, inputs)
            require(
                isinstance(model, Model),
                "model(params) must return a LinearModel or NonlinearModel, or a "
                f"SwitchingModel; got {type(model).__name__}",
            )
            self.dtype = precision(model, y)
            if model._known is None or model._dtype != self.dtype:
                model = ready(model, y).replace()
            elif not jax.enable_x64.value:  # It may have kept some parts in float64.
                model = in_precision(model, self.dtype)
            self._outline = Outline.of(model)
            traced = {name: part for name, part in fields(model).items() if is_traced(part)}
            shapes = jax.tree.map(lambda x: Shape(x.shape, x.dtype) if is_traced(x) else x, traced)
            self.like, self._traced_parts = changed(model, **shapes), shapes
            return [x for x in jax.tree.leaves(model) if is_traced(x)]

        self._traced_leaves = running.hoisted(leaves, example, inputs)
        self.closed_over = self._traced_leaves.values  # Any tracers that `build` closes over.

    def builder(self, steps: int, padded_steps: int) -> Builder:
        """A builder for a series that has been padded from `steps` to `padded_steps`.

        Constant per-step parts are padded at once, so that nearby lengths share a program. One that
        depends on the parameters is padded by the program, which then serves only this length.
        """
        self.like._check_lengths(steps)

        def leaves(params: Params, inputs: Any) -> list[Any]:
            given = iter(self._traced_leaves(params, inputs))
            model = jax.tree.map(lambda x: next(given) if type(x) is Shape else x, self.like)
            return self._outline.leaves_of(model._padded_to(padded_steps))

        function = running.traced(leaves, self._example, self._inputs)
        return Builder(function, self._outline, self._inputs)

    def model(self, builder: Builder, params: Params) -> Model:
        """What ``build(params)`` gives, from one program rather than one for each operation."""
        made = builder.outline.filled(running.evaluated(builder.leaves, params, builder.inputs))

        def unpadded(x: Any, like: Any) -> Any:
            x = x if is_traced(x) else np.asarray(x)
            return x if x.shape == like.shape else x[: len(like)]

        parts = {name: getattr(made, name) for name in self._traced_parts}
        model = type(made)(**fields(self.like) | jax.tree.map(unpadded, parts, self._traced_parts))
        return builder.outline.knowing(model) if is_traced(model) else model
