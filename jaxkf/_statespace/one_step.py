"""The model of a single step, and the filter's two halves under it, in any form."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._gaussian import kalman
from .._gaussian.form import Form
from .._gaussian.gaussian import updated
from .._inputs import Numbers, as_array, check_observations, is_traced, require, shape_error
from .._pytree import changed
from .equation import Coefficients, Equation, Prepared, wrapped
from .evidence import as_missing, with_finite_noise
from .families import Density, Family
from .model import Model, as_fields, fields, per_step, ready
from .system import System, system_of


def for_predict(model: Model, state: Any, step: Any, parts: dict[str, Any]) -> tuple[System, Any]:
    """A system whose transition is this step's, and whether it is valid."""
    names = [x for x in fields(model) if x.startswith(("transition", "control", "inputs"))]
    model, in_range = _at_step(model, names, step, parts, state)
    system, valid = system_of(with_finite_noise(model)[0])
    return system, valid & in_range


def for_update(
    model: Model, state: Any, y: Numbers, step: Any, parts: dict[str, Any]
) -> tuple[System, Array, Any]:
    """A system whose observation is this step's, y as a vector, and whether they are valid."""
    names = [x for x in fields(model) if x.startswith("observation")]
    names += model._family.arrays() if isinstance(model._family, Density) else []
    model, in_range = _at_step(model, names, step, parts, (state, y))
    model, is_blind = with_finite_noise(model)
    (system, valid), y = system_of(model), as_array("y", y, model._dtype)
    if y.shape != (system.outputs,) and (y.ndim, system.outputs) != (0, 1):
        raise shape_error("y", y.shape, (system.outputs,))
    check_observations("y", y)
    system.family.check_observations(y.reshape(1, -1))
    return system, as_missing(y.reshape(1, -1), is_blind)[0], valid & in_range


def _at_step(
    model: Model, names: list[str], step: Any, parts: dict[str, Any], others: Any
) -> tuple[Model, Array | bool]:
    """A `ready` model with only this step's entry in the named parts, and whether it has one."""
    for name in parts.keys() - set(names):
        raise ValueError(f"{name} is no part of this half of a step; it has {', '.join(names)}")
    model, in_range = ready(model, others, parts), True
    if varying := {k: x for k, x in per_step(model).items() if k in names and k not in parts}:
        cure = f"pass step, the index of this step, or this step's {' and '.join(varying)}"
        require(step is not None, f"the model varies with time; {cure}")
        step = step if is_traced(step) else jax.device_get(step)
        steps = min(map(len, jax.tree.leaves(varying)))
        whole = jnp.ndim(step) == 0 and jnp.issubdtype(jnp.result_type(step), jnp.integer)
        require(whole, f"step must be a whole number; got {step!r}")
        in_range = (step >= 0) & (step < steps)
        require(in_range, f"step must be from 0 to {steps - 1}, which the model covers; got {step}")
        rows = jax.tree.map(
            lambda x: (jnp.asarray(x) if is_traced(step) else x)[step][None], varying
        )
        model = changed(model, **as_fields(model, rows))
    if not parts:
        return model, in_range
    parts = {name: _as_part(model, name, x) for name, x in parts.items()}
    model = ready(model.replace(**as_fields(model, parts)), others)
    for name in parts.keys() & per_step(model).keys():
        lengths = set(map(len, jax.tree.leaves(per_step(model)[name])))
        require(lengths == {1}, f"{name} must be that of this one step, with no axis of steps")
    return model, in_range


def _as_part(model: Model, name: str, given: Any) -> Any:
    """Inputs and a family's exposure always have an axis of steps, which is added here."""

    def as_row(old: Any, new: Any) -> Any:
        if old is not None and not np.issubdtype(old.dtype, np.floating):  # Keep indices whole.
            return (jnp if is_traced(new) else np).asarray(new)[None]
        return as_array(name, new, model._dtype)[None]

    if isinstance(family := model._family, Density) and name == family.size_name:
        changed(family, **{name: (row := as_row(None, given))}).check_size()
        return row
    if not name.endswith("inputs"):
        return as_array(name, given, model._dtype) if name not in fields(model) else given
    old = getattr(model, name)
    return as_row(None, given) if old is None else jax.tree.map(as_row, old, given)


def moved(form: Form[Any], equation: Equation, belief: kalman.Belief) -> kalman.Belief:
    """The belief after the transition of a system from `for_predict`."""
    prepared = equation.prepared()
    return kalman.predict(form, belief, prepared.linearized(form, belief, _row(prepared)))


def conditioned(
    form: Form[Any],
    state_angles: tuple[int, ...],
    equation: Equation,
    family: Family,
    belief: kalman.Belief,
    y: Array,
) -> tuple[kalman.Belief, Array, Array]:
    """The belief given the y from `for_update`, the log density of y, and whether y is legal."""
    prepared, legal = equation.prepared(), ~jnp.any(jnp.isinf(y))
    observation = prepared.linearized(form, belief, now := _row(prepared))
    R = prepared.coefficients_at(now).cov.dense(y.dtype)
    family = changed(family, **jax.tree.map(lambda x: x[0], family.per_step()))
    update = functools.partial(family.update, equation=changed(equation, cov=R))
    near_y = wrapped(y, equation.angles, near=observation.offset)
    after, log_evidence = updated(belief, observation, near_y, update, form)
    if isinstance(family, Density):
        legal &= ~jnp.any(family.is_impossible(y))
    return after._replace(mean=wrapped(after.mean.T, state_angles).T), log_evidence, legal


def _row(prepared: Prepared) -> Coefficients:
    return jax.tree.map(lambda x: jnp.asarray(x)[0], prepared.per_step)
