"""Give the mean a column for each direction of the diffuse part δ."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._pytree import changed
from ..equation import Equation
from ..system import Initial, System
from .hold import with_hold

# F is followed for a few steps, to see how the outputs depend on a diffuse state.
_MAX_STEPS_FOLLOWED = 4


def augmented(system: System, y: Float[Array, "T m"]) -> System:
    """The system that the loops take. One that is not linear keeps its basis instead."""
    system, initial = with_hold(system, y), system.initial
    if initial.is_finite:
        return changed(system, initial=changed(initial, basis=None))
    if not system.is_linear_gaussian:
        return system
    # Each direction gets a finite variance too, so that even outputs without noise have one. Any
    # would do, as δ absorbs it. With this one, no early observation outweighs the others.
    information = _typical_information(system, y)
    root = jax.lax.stop_gradient(initial.basis) / jnp.sqrt(information)[None, :]
    mean = jnp.concatenate([initial.basis, initial.mean[:, None]], axis=1)
    initial = changed(made_finite(initial, root), mean=mean)
    return changed(system, initial=initial, typical_information=information)


def made_finite(initial: Initial, root: Float[Array, "n k"]) -> Initial:
    """A prior whose diffuse states have root rootᵀ added to their covariance, and no basis."""
    known = np.array(initial.pattern, object)
    states = range(len(known)) if initial.diffuse_states is None else initial.diffuse_states
    known[states, states] = None
    if initial.root is None:  # The basis is then made of unit vectors.
        cov, whole = initial.cov + jnp.diag(jnp.sum(root * root, axis=1)), None
    else:
        cov = initial.cov + root @ root.T
        whole = la.triangularize(jnp.concatenate([initial.root, root], axis=1), len(root))[0]
    return Initial(initial.mean, cov, whole, None, None, la.as_pattern(known))


def _typical_information(system: System, y: Array) -> Float[Array, " k"]:
    """Roughly what one step's outputs say of each direction of δ, in whatever units it has."""
    transition, observation = jax.lax.stop_gradient(system.equations)
    observed = system.observed(y)

    # This is how much each output depends on each state, at once or else after a few steps.
    F = _sizes(transition).reshape(-1, *transition.shape).max(axis=0)
    effect = _sizes(observation)
    if effect.ndim == 3:
        effect = jnp.where(observed[:, :, None], effect, 0.0).max(axis=0)
    sees_every_state = np.all(la.known_entries(observation.matrix_pattern) == 1)
    for _ in range(0 if sees_every_state else min(len(F) - 1, _MAX_STEPS_FOLLOWED)):
        effect = jnp.where(effect > 0, effect, effect @ F)

    noise = _least_variances(observation, observed)
    noise += (effect * effect) @ _least_variances(transition)
    effect = effect @ abs(jax.lax.stop_gradient(system.initial.basis))
    effect = jnp.where(jnp.any(observed, axis=0)[:, None], effect, 0.0)
    information = la.inverse_where(noise > 0, noise) @ (effect * effect)
    # Failing that, the noise is taken to be one; and failing that, another direction stands in.
    information = jnp.where(information > 0, information, jnp.sum(effect * effect, axis=0))
    most = jnp.where(jnp.max(information) > 0, jnp.max(information), 1.0)
    return jnp.where(information > 0, information, most)


def _sizes(equation: Equation) -> Array:
    """The sizes of a matrix's entries; as constants if all are known, which is less to compile."""
    known = la.known_entries(equation.matrix_pattern)
    return abs(equation.matrix if np.isnan(known).any() else jnp.asarray(known, equation.cov.dtype))


def _least_variances(equation: Equation, counted: Array | None = None) -> Array:
    """The variances of an equation's noise, each at the `counted` step where it is least."""
    cov = equation.cov
    if cov.ndim < 2:
        return jnp.broadcast_to(cov, equation.shape[:1])
    if cov.ndim == 2:
        return la.diagonal(cov)
    variances = jax.vmap(la.diagonal)(cov)
    return (variances if counted is None else jnp.where(counted, variances, np.inf)).min(axis=0)
