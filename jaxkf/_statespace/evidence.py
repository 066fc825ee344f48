"""An output whose noise has an infinite variance says nothing, and so counts as missing."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .. import _linalg as la
from .._gaussian import covariance_pattern, shown_cov
from .._inputs import Numbers, is_traced, require
from .._pytree import changed
from .model import Model


def noise_pattern(R: Numbers, outputs: int) -> la.Pattern:
    """The zeros of R. Its infinities are no constants, since `with_finite_noise` replaces them."""
    known = la.known_entries(covariance_pattern(R, outputs))
    return la.as_pattern(np.where(known == 0, 0.0, np.nan))


def with_finite_noise(model: Model) -> tuple[Model, Bool[Array, "steps m"] | None]:
    """A `ready` model with ones for its infinite variances, and where any may be.

    Those flags have one row, or one for each step.
    """
    if model._chain is not None:
        for R in (x.observation_cov for x in model._regimes if not is_traced(x.observation_cov)):
            require(
                ~np.isinf(R), "a regime's observation_cov must be finite; write NaN in y instead"
            )
        return model, None
    R = model.observation_cov
    xp: Any = jnp if is_traced(R) else np
    if not getattr(model, "observation_additive", True) or (xp is np and not np.isposinf(R).any()):
        return model, None
    variances = R if R.ndim < 2 else xp.diagonal(R, 0, -2, -1)
    is_blind = xp.atleast_2d(variances == np.inf) | np.zeros((1, model._outputs), bool)
    return changed(model, observation_cov=xp.where(np.inf == R, R.dtype.type(1), R)), is_blind


def as_missing(y: Array, is_blind: Array | None) -> Array:
    """The observations, with NaN for those that say nothing."""
    if is_blind is None:
        return y
    xp: Any = jnp if is_traced(y, is_blind) else np
    return xp.where(is_blind[: len(y)], y.dtype.type(np.nan), y)


def as_unknown(outputs: Any, is_blind: Array | None, first: int = 0) -> Any:
    """The moments of the outputs from some step on, with those variances infinite again."""
    if is_blind is None:
        return outputs
    rows = is_blind if len(is_blind) == 1 else is_blind[first : first + len(outputs.cov)]
    return changed(outputs, cov=shown_cov(outputs.cov, rows))
