"""Checks and bookkeeping that linear and nonlinear models share."""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

from .._gaussian import Gaussian, cast, declared_float, size_of
from .._inputs import (
    Numbers,
    as_array,
    check_covariance,
    check_finite,
    is_traced,
    require,
    shape_error,
)
from .._pytree import assemble

M = TypeVar("M")

# The rank at which each part has one entry a step. Inputs always have.
_PER_STEP_RANK = {
    "transition": 3,
    "transition_cov": 3,
    "transition_offset": 2,
    "control": 3,
    "inputs": None,
    "observation": 3,
    "observation_cov": 3,
    "observation_offset": 2,
    "observation_inputs": None,
}


def fields(model: Any) -> dict[str, Any]:
    """A model's parts by the names that its constructor takes."""
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}


def per_step(model: Any) -> dict[str, Any]:
    """The parts of a model that have one entry a step."""
    parts = {name: getattr(model, name, None) for name in _PER_STEP_RANK}
    return {
        name: part
        for name, part in parts.items()
        if part is not None and _PER_STEP_RANK[name] in (None, getattr(part, "ndim", -1))
    }


def check_lengths(model: Any, steps: int, cure: str = "") -> None:
    """Refuse per-step parts that do not have one entry for each step."""
    for name, part in per_step(model).items():
        # Nothing follows the last step, so a transition needs no entry for it.
        lengths = [steps] if name.startswith("observation") else [steps, steps - 1]
        for leaf in jax.tree.leaves(part):
            if len(leaf) not in lengths:
                error = shape_error(name, leaf.shape, *((n, *leaf.shape[1:]) for n in lengths))
                raise ValueError(f"{error}: it has one entry a step, for {steps} steps{cure}")


def checked_prior(prior: Gaussian | None, size: int, dtype: Any) -> Gaussian:
    """A model's prior: flat if none is given, and of the model's size and precision."""
    if prior is None:
        prior = Gaussian([0.0] * size, np.inf)
    if size_of("prior", prior) != size:
        raise shape_error("prior.mean", prior.mean.shape, (size,))
    check_finite("prior.mean", prior.mean)
    check_covariance("prior.cov", prior.cov, flat=True)
    copy = cast(prior, dtype)
    vars(copy).update({k: v for k, v in vars(prior).items() if k in ("_pattern", "_flat_states")})
    return copy


def checked_dof(dof: Numbers, dtype: Any) -> Any:
    """The degrees of freedom of a model's observation noise, or None."""
    if dof is None:
        return None
    dof = as_array("observation_dof", dof, dtype)
    if dof.ndim:
        raise shape_error("observation_dof", dof.shape, ())
    require(dof > 0, "observation_dof must be above zero, such as 4; for Gaussian noise use None")
    return dof


def replaced(model: M, changes: dict[str, Any]) -> M:
    """A model with some parts changed, keeping what was known of the others."""
    if unknown := changes.keys() - fields(model).keys():
        raise ValueError(f"{type(model).__name__} has no part named {', '.join(sorted(unknown))}")
    new: Any = type(model)(**{**fields(model), **changes})
    if hasattr(model, "_patterns"):
        new._patterns.update({k: v for k, v in model._patterns.items() if k not in changes})
        if declared_float(model, changes) is None:
            vars(new)["_typed"] = None
    return new


def in_precision(model: M, dtype: Any) -> M:
    """The same model, with what is known of it, in a given precision."""

    def convert(x: Any) -> Any:
        return x if callable(x) or not np.issubdtype(x.dtype, np.floating) else x.astype(dtype)

    parts = {**vars(model), **vars(jax.tree.map(convert, model, is_leaf=callable))}
    parts["prior"] = checked_prior(vars(model)["prior"], len(parts["prior"].mean), dtype)
    return assemble(type(model), **parts)


def may_be_singular(cov: Any) -> bool:
    """Whether an observation covariance could leave some output without noise."""
    if is_traced(cov):
        return True
    if cov.ndim < 2:
        return not np.all(cov > 0)
    std = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    if not np.all(std > 0):
        return True
    return bool(np.linalg.eigvalsh(cov / std[..., :, None] / std[..., None, :]).min() < 1e-4)
