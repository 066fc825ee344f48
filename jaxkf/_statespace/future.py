"""A model's per-step parts, continued over the steps of a forecast."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _running as running
from .._inputs import Numbers, as_array, float_type, is_traced, require, shape_error
from .._pytree import changed
from .families import Density
from .model import Model, as_fields, check_shape, lengths_for, per_step


def continued(model: Model, rows: int, steps: int, future: dict[str, Any]) -> Model:
    """The model for the `rows` of data and then `steps` more, given those steps' entries."""
    if model._chain is not None:
        # A regime is not given the keywords that name only other regimes' per-step parts.
        varying, regimes = {name for regime in model._regimes for name in per_step(regime)}, []
        for regime in model._regimes:
            own = {k: x for k, x in future.items() if k in per_step(regime) or k not in varying}
            regimes.append(continued(regime, rows, steps, own))
        return model._with_regimes(regimes)
    model, future = model._with_future(rows, steps, future)
    if isinstance(family := model.family, Density) and family.size_name in future:
        model, future = _with_sizes_alike(model, family, future, rows, steps)
    parts = {name: _part(model, name, x, rows, steps) for name, x in future.items()}
    return model.replace(**as_fields(model, parts)) if parts else model


def _with_sizes_alike(
    model: Model, family: Density, future: dict[str, Any], rows: int, steps: int
) -> tuple[Model, dict[str, Any]]:
    """The past and the future exposure, or trials, with a row for each step and of one width."""
    name = str(family.size_name)
    past = getattr(family, name)
    more = as_array(name, future[name], past.dtype)
    changed(family, **{name: more}).check_size()
    if more.ndim > 2 or more.shape[1:] not in ((), (1,), (model._outputs,)):
        raise shape_error(name, more.shape, (), ("steps",), ("steps", model._outputs))
    width = model._outputs if max(past.ndim, more.ndim) == 2 else 1

    def table(x: Array, usual_rows: int) -> Array:
        x = x.reshape(len(x), -1) if x.ndim else x
        x = x + np.zeros((len(x) if x.ndim else usual_rows, width), past.dtype)
        return x if width > 1 else x[:, 0]

    model = changed(model, **as_fields(model, {name: table(past, rows)}))
    return model, future | {name: table(more, steps)}


def followed_by(past: Array, rows: int, more: Array) -> Array:
    """The first `rows` of an array, and then all of another."""
    xp: Any = jnp if is_traced(past, more) else np
    return xp.concatenate([running.trimmed(past, rows), more])


def _part(model: Model, name: str, future: Any, rows: int, steps: int) -> Any:
    varying = per_step(model)
    if name not in varying:
        options = ", ".join(varying) or "none"
        raise ValueError(f"{name} is not a part that varies with time; in this model: {options}")
    lengths = lengths_for(name, rows + steps)

    def join(past: Array, more: Numbers) -> Array:
        given, more = more, as_array(name, more, past.dtype)
        if not np.issubdtype(past.dtype, np.floating):
            exact = more.astype(float) == as_array(name, given, float_type())
            require(exact, f"{name} holds whole numbers in the model; make those floats")
        if more.ndim < 2 and math.prod(past.shape[1:]) == 1:  # Each entry is one number.
            more = more + np.zeros(steps if more.ndim == 0 else (), past.dtype)
            more = more.reshape(-1, *past.shape[1:])
        check_shape(name, more, ("steps", *past.shape[1:]))
        if len(past) <= rows or len(past) + len(more) in lengths:
            return followed_by(past, len(past), more)
        require(
            len(lengths) == 1 or len(past) in lengths,
            f"the model's {name} has {len(past)} entries, for another horizon, so it is unclear "
            f"which to replace; give it all {rows + steps} with model.replace({name}=...)",
        )
        kept = rows if len(lengths) == 1 else int(np.clip(len(past) - len(more), rows - 1, rows))
        return followed_by(past, kept, more)

    return jax.tree.map(join, varying[name], future)
