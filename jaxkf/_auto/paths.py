"""How the errors of a forecast go together from step to step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _running as running
from .._gaussian import Gaussian
from .._pytree import changed, record
from .._statespace import LinearModel
from .._statespace.sampling import paths
from .regression import TASKS, finite_system

# A path holds its states while it is drawn, which would take far more memory than the result.
_PATHS_AT_A_TIME = 64


@record
class Errors:
    """A linear model of the errors, with a mean of zero. The size of its noise is arbitrary.

    Attributes:
        first_cov: P at the first step.
        transition: F.
        transition_var: the diagonal of Q.
        observation: h at each step.
        observation_var: r.
        loadings: what each step gets from the errors in the features' weights, once those are
            made independent and standard.
    """

    first_cov: Float[Array, "n n"]
    transition: Float[Array, "n n"]
    transition_var: Float[Array, " n"]
    observation: Float[Array, "steps n"]
    observation_var: Float[Array, ""]
    loadings: Float[Array, "steps k"]

    def trimmed(self, steps: int) -> "Errors":
        """The first `steps`."""
        by_step = {"observation": self.observation, "loadings": self.loadings}
        return changed(self, **running.trimmed(by_step, steps))


def standard_paths(errors: Errors, key: PRNGKeyArray, count: int) -> Float[Array, "count steps"]:
    """Joint draws of the errors, each of which is divided by its standard deviation."""
    (steps, size), dtype = errors.observation.shape, errors.observation.dtype
    equations = errors.transition, errors.transition_var, errors.observation[:, None]
    prior = Gaussian(jnp.zeros(size, dtype), errors.first_cov)
    system = finite_system(LinearModel(*equations, errors.observation_var, prior))

    path_key, weights_key = jax.random.split(key)
    draw = jax.vmap(lambda key: paths(system, key, steps).y[:, 0])
    drawn = running.in_chunks(draw, jax.random.split(path_key, count), _PATHS_AT_A_TIME)
    weights = jax.random.normal(weights_key, (count, errors.loadings.shape[1]), dtype)
    unseen = TASKS.in_columns(system, jnp.full((steps, 1), jnp.nan, dtype), ("expected",))
    variances = unseen.by_step.beliefs.expected.cov[:, 0, 0] + jnp.sum(errors.loadings**2, axis=1)
    return (drawn + weights @ errors.loadings.T) * jax.lax.rsqrt(variances)[None]
