"""Series without gaps that share a linear model also share every covariance and every gain.

Nothing is computed differently. Once the covariance's equations are told that there are no gaps,
they no longer depend on y, so they are not mapped over the batch.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._pytree import changed
from ..system import System


def is_possible(batched: System, y_is_batched: bool) -> bool:
    """Whether only the means could differ by series, given for each leaf whether it does."""
    initial = batched.initial
    parts = [initial.cov, initial.root, initial.basis, *jax.tree.leaves(batched.family)]
    parts += [x for equation in batched.equations for x in (equation.matrix, equation.cov)]
    return (
        y_is_batched
        and batched.is_linear_gaussian
        and batched.transition_count is None
        and not any(parts)
    )


def applies(system: System, y: Array, *more: Array) -> Bool[Array, ""]:
    return ~jnp.any(jnp.isnan(y))


def simplified(system: System) -> System:
    return changed(system, may_have_gaps=False)
