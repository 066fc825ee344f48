"""Refuse a component that breaks the contract, in words that its author can act on."""

from typing import Any

import numpy as np

from .. import _linalg as la
from .._inputs import is_traced, require
from .component import Component, Matrices


def check_fields(component: Component, leaves: list[Any]) -> None:
    """Its leaves must be arrays, since a fit passes them through `jax.jit`."""
    kind = type(component).__name__
    require(not any(x is component for x in leaves), f"decorate {kind} with @record")
    require(
        all(hasattr(x, "dtype") for x in leaves),
        f"a field of {kind} is not an array; declare a setting as, say, order: int = static()",
    )


def check_constraints(component: Component, constraints: dict[str, Any]) -> None:
    """There must be one for each parameter."""
    declared = sorted(component.parameters())
    require(
        sorted(constraints) == declared,
        f"the constraints of {component.name} must be for {declared}; got {sorted(constraints)}",
    )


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


_RANKS = {"transition": (2,), "transition_cov": (1, 2), "prior_cov": (1, 2)}


def _lists(x: Any) -> Any:
    if isinstance(x, la.Sparse):
        if not is_traced(x.value):
            return _lists(np.asarray(x.value))
        # These stand in for the entries until the array takes their place. They make a covariance.
        return np.where(np.isnan(x.known), np.eye(x.shape[0]) / 2 + 1e-6, x.known).tolist()
    if isinstance(x, list | tuple):
        return [_lists(entry) for entry in x]
    if isinstance(x, np.ndarray) and x.ndim:
        return x.astype(float).tolist()
    return [_lists(entry) for entry in x] if getattr(x, "ndim", 0) else x


def _shape(x: Any) -> tuple[int, ...]:
    if not isinstance(x, list):
        return ()
    inner = {_shape(entry) for entry in x}
    return len(x), *(inner.pop() if len(inner) == 1 else (-1,))
