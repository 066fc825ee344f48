"""An ARIMA's likelihood from the differences of a series, which need no flat states.

Without gaps, the first observations only fix those states, and the rest say what their differences
say. The likelihood is the same, and takes a fraction of the time.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _running as running
from .._components.arima import Arima
from .._components.starts import differenced
from .._components.structure import Components
from .._inputs import is_traced
from .._pytree import changed
from .._statespace.terms import Terms


def _lags(spec: Components) -> tuple[int, ...]:
    """The differences of components that are an ARIMA and nothing else."""
    block, *others = spec._blocks
    noisy = "observation_var" in (*spec.names, *spec._fixed)
    return block.differences if isinstance(block, Arima) and not (others or noisy) else ()


def has_gaps(spec: Components, y: Any) -> Any:
    """Whether differencing would lose anything: y has a gap inside it, or is too short."""
    if not (lags := _lags(spec)):
        return False
    xp: Any = jnp if is_traced(y) else np
    seen = ~xp.isnan(y[..., 0])
    count = xp.sum(seen, axis=-1, dtype=np.int32)
    pairs = xp.sum(seen[..., 1:] & seen[..., :-1], axis=-1, dtype=np.int32)
    return (count > 0) & ((pairs < count - 1) | (count <= sum(lags)))


def of_differences(
    terms: Callable[[Components, Array, Any], Terms],
    spec: Components,
    y: Float[Array, "T 1"],
    length: Any,
    gaps: bool | None,
) -> Terms:
    """``terms(spec, y, length)``, by way of the differences of y where that gives the same."""
    lags = _lags(spec)
    if not lags or gaps or len(y) <= sum(lags):
        return terms(spec, y, length)

    def whole() -> Terms:
        return terms(spec, y, length)

    def short() -> Terms:
        stationary = changed(spec, _blocks=(changed(spec._blocks[0], differences=()),))
        found = terms(stationary, differenced(y, lags, axis=0), None)
        flat = sum(lags) * jnp.any(~jnp.isnan(y)).astype(y.dtype)
        value = found.log_likelihood - flat * (math.log(2 * math.pi) / 2)
        return found._replace(log_likelihood=value, flat_count=flat)

    if gaps is not None:
        return short()
    return jax.lax.cond(running.any_lane(has_gaps(spec, y)), whole, short)
