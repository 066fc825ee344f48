"""How the errors of a forecast go together from step to step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _linalg as la
from .. import _running as running
from .._pytree import changed, record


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
        """The first so many steps."""
        by_step = {"observation": self.observation, "loadings": self.loadings}
        return changed(self, **running.trimmed(by_step, steps))


def _variances(errors: Errors) -> Float[Array, " steps"]:
    """That of the error at each step, but for what the features add."""
    F, Q = errors.transition, jnp.diag(errors.transition_var)

    def step(P: Array, h: Array) -> tuple[Array, Array]:
        return F @ P @ F.T + Q, h @ P @ h

    of_states = jax.lax.scan(step, errors.first_cov, errors.observation)[1]
    return of_states + errors.observation_var


def standard_paths(errors: Errors, key: PRNGKeyArray, count: int) -> Float[Array, "count steps"]:
    """Joint draws of the errors, each of which is divided by its standard deviation."""
    (steps, size), dtype = errors.observation.shape, errors.observation.dtype
    first_key, later_key = jax.random.split(key)

    def step(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        h, t = row
        noise = jax.random.normal(jax.random.fold_in(later_key, t), (count, size + 1), dtype)
        error = state @ h + noise[:, 0] * jnp.sqrt(errors.observation_var)
        moved = state @ errors.transition.T + noise[:, 1:] * jnp.sqrt(errors.transition_var)[None]
        return moved, error

    first = jax.random.normal(first_key, (count, size + errors.loadings.shape[1]), dtype)
    state = first[:, :size] @ la.cholesky(errors.first_cov, dtype).T
    paths = jax.lax.scan(step, state, (errors.observation, jnp.arange(steps)))[1].T
    paths += first[:, size:] @ errors.loadings.T
    return paths * jax.lax.rsqrt(_variances(errors) + jnp.sum(errors.loadings**2, axis=1))[None]
