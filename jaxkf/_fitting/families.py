"""The three things that can be fitted, as one: a family of models over a space of parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from .._components.structure import Components
from .._inputs import float_type, is_traced, require
from .._optimiser.constraints import as_start, variances
from .._optimiser.space import Space, is_constraint
from .._pytree import changed, record, static
from .._statespace.parts import fields, per_step
from .._statespace.system import Model
from .._statespace.terms import Terms, likelihood_terms, terms_of_known_start
from .building import Builder, Traced
from .problem import Job, Panel, Problem, padded
from .result import Fit
from .structural import Structural, chosen_for, structural_job


@record
class Built:
    """Any function from parameters to a model."""

    space: Space
    build: Builder
    form: str = static()
    states: int = static()

    @property
    def size(self) -> int:
        return self.space.size

    def example(self, dtype: Any) -> Any:
        return self.space.params(self.space.guess)

    def problem(self, panel: Panel, length: Any) -> Problem:
        def terms(params: Any, y: Array) -> Terms:
            return likelihood_terms(self.build(params), y, self.form, length)

        def known_start(params: Any, y: Array) -> Terms | None:
            return terms_of_known_start(self.build(params), y, self.form, length)

        def bound(y: Array) -> Callable[[Any], Terms]:
            return lambda params: terms(params, y)

        space = _with_noise(jax.lax.stop_gradient(self.space), self.build)
        return Problem(space, panel, terms, known_start, bound, False, True)


Family = Structural | Built


def job_of(
    model: Any, params: Any, y: Any, as_panel: Callable[[Any, int], Panel], form: str | None
) -> Job:
    """The job that `fit` was given. `as_panel` checks y, for a precision and number of outputs."""
    if isinstance(model, Components):
        chosen = chosen_for(model, params)
        return structural_job(model, chosen, as_panel(model._precision(y) or float_type(), 1), form)
    if hasattr(model, "_stages"):
        build, params = _replacing(model, params)
    else:
        require(
            callable(model),
            "model must be a sum of jaxkf.components, a model, or a function from params to a "
            f"model; got {type(model).__name__}",
        )
        require(
            getattr(model, "__module__", None) != "jaxkf.components",
            "model is a function of jaxkf.components; call it, as in components.level()",
        )
        build = model
    space = Space.of(params, float_type(y))
    traced = Traced(build, space.params(space.guess), y)
    if traced.dtype != space.guess[0].dtype:
        space = Space.of(params, traced.dtype)
        traced = Traced(build, space.params(space.guess), np.empty(0, traced.dtype))
    panel = as_panel(traced.dtype, traced.outputs)
    builder, size = traced.builder(panel.shape[1])
    if not is_traced(builder, space):
        with jax.core.eval_context():  # refuse a start that is no model
            traced.model(builder, space.params(space.guess))

    def result(numbers: dict[str, Any]) -> Fit:
        return Fit(**numbers, model=traced.model(builder, numbers["params"]))

    return Job(
        Built(space, builder, form or "factored", traced.states), *padded(panel, size), result
    )


def _replacing(model: Model, params: Any) -> tuple[Callable[[Any], Model], Any]:
    """A function that replaces parts of a model, and the parts to learn."""
    if params is None:
        params = {name: getattr(model, name) for name in ("transition_cov", "observation_cov")}
    if not isinstance(params, Mapping) or not set(params) <= set(fields(model)) - {"prior"}:
        given = sorted(params) if isinstance(params, Mapping) else type(params).__name__
        raise ValueError(
            f"params must be a dict of parts of the model, such as 'observation_cov'; got {given}. "
            "For any other parameter, pass a function from params to a model"
        )

    def constrained(name: str, part: Any) -> Any:
        if is_constraint(part):
            return part
        part = as_start(name, part)
        if not name.endswith("_cov"):
            return part
        require(
            name not in per_step(model.replace(**{name: part})),
            f"{name} varies with time, so it cannot be learned entry by entry; leave it out of "
            "params, or pass a function from params to a model",
        )
        return variances(part)

    parts = {name: constrained(name, part) for name, part in params.items()}
    return lambda parts: model.replace(**parts), parts


def _with_noise(space: Space, build: Builder) -> Space:
    """Count as noise the positive parameters in the covariances; if possible, in those alone."""

    def parts(values: list[Array]) -> Any:
        model = build(space.params(values))
        pairs = (model.transition_cov, model.observation_cov), (model.transition, model.observation)
        return [[x for x in jax.tree.leaves(pair) if is_traced(x)] for pair in pairs]

    closed, (covariances, others) = jax.make_jaxpr(parts, return_shape=True)(space.guess)
    outputs = [True] * len(covariances) + [False] * len(others)
    inside, outside = (dce_jaxpr(closed.jaxpr, [x is y for x in outputs])[1] for y in (True, False))
    noise = tuple(map(min, space.noise, inside))
    alone = tuple(flag and not elsewhere for flag, elsewhere in zip(noise, outside, strict=True))
    return changed(space, noise=alone if any(alone) else noise)
