"""Skip the covariance's equations while they would change nothing.

In a model that does not vary with time the covariance converges, until a gap disturbs it.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._belief import variances

# A relative change of a float64 covariance that is only rounding.
_SETTLED = 1e-14


def settling(step: Callable[..., Any]) -> Callable[..., Any]:
    """A dense step of the filter that reuses the covariance once it has stopped moving."""

    def disturbed(state: Any, now: Any) -> Array:
        y, *_, plan = now
        flat = state.predicted.flat
        reach = plan.predicted if plan else flat.reach if flat else 0
        return jnp.any(jnp.isnan(y)) | jnp.any(reach != 0)

    def full(state: Any, now: Any) -> Any:
        after, reports = step(state, now)
        old, new = state.predicted, after.predicted
        std = jnp.sqrt(variances(new))
        if new.cov is None:
            change, size = abs(new.root) - abs(old.root), std[:, None]
        else:
            change, size = new.cov - old.cov, la.outer(std, std)
        moving = jnp.any(abs(change) > _SETTLED * size) | disturbed(state, now)
        return after._replace(moving=moving), reports

    def held(state: Any, now: Any) -> Any:
        after, reports = step(state, now)
        predicted = state.predicted._replace(mean=after.predicted.mean)
        return after._replace(predicted=predicted), reports

    def either(state: Any, now: Any) -> Any:
        return lax.cond(
            running.any_lane(state.moving | disturbed(state, now)), full, held, state, now
        )

    return either
