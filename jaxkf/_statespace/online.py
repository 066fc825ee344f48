"""The filter's two steps, for observations that arrive one at a time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, cast, flat, is_valid, kalman, size_of, spoiled
from .._gaussian.differentiable import differentiable
from .._gaussian.gaussian import belief_of, from_belief, parts_of, updated
from .._inputs import Numbers, as_array, check_observations, is_traced, require, shape_error
from . import outliers
from .stage import Stage, wrapped
from .system import Model, can_wait, ready, system_of


def predict(model: Model, state: Gaussian, step: Any = None) -> Gaussian:
    """Carry a state to the next step: m becomes F m + c, and P becomes F P Fᵀ + Q.

    `step` is the index of the step that the state describes, needed if the transition varies
    with time. To continue a filter, make the prediction from its last state the next prior.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> first = jaxkf.filter(level, [1, 3])
    >>> rest = jaxkf.filter(level.replace(prior=jaxkf.predict(level, first.last)), [2, 5])
    >>> print(f"{first.log_likelihood + rest.log_likelihood:.6f}")
    -8.659523
    """
    system, valid = system_of(ready(model, state))
    state, step, in_range = _checked(system.transition, state, step)
    return _predict(system.transition, state, step, valid & in_range)


def update(
    model: Model, state: Gaussian, y: Numbers, step: Any = None
) -> tuple[Gaussian, Float[Array, ""]]:
    """Condition a state on one step's observation, (m,) or a number: `condition` for a model.

    `step` is the index of that step, needed if the observation varies with time. Returns the
    new state and the step's log-likelihood. A series starts with an update of `model.prior`.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> state, log_evidence = jaxkf.update(level, level.prior, 1.0)
    >>> print(state.mean)
    [0.5]
    """
    system, valid = system_of(ready(model, state, y))
    stage = system.observation
    state, step, in_range = _checked(stage, state, step)
    y = as_array("y", y, stage.cov.dtype)
    if y.shape != stage.shape[:1] and (y.ndim, stage.shape[0]) != (0, 1):
        raise shape_error("y", y.shape, stage.shape[:1])
    check_observations("y", y)
    return _update(stage, system.transition, state, y.reshape(-1), step, valid & in_range)


def _checked(stage: Stage, state: Gaussian, step: Any) -> tuple[Gaussian, Any, Any]:
    if size_of("state", state) != stage.shape[1]:
        raise shape_error("state.mean", state.mean.shape, stage.shape[1:])
    state, lengths = cast(state, stage.cov.dtype), list(map(len, jax.tree.leaves(stage.varying())))
    if not lengths:
        return state, 0, True
    require(step is not None, "the model varies with time; pass step, the index of this step")
    step = step if is_traced(step) else jax.device_get(step)
    whole = jnp.ndim(step) == 0 and jnp.issubdtype(jnp.result_type(step), jnp.integer)
    require(whole, f"step must be a whole number; got {step!r}")
    in_range = (step >= 0) & (step < min(lengths))
    require(
        in_range, f"step must be from 0 to {min(lengths) - 1}, which the model covers; got {step}"
    )
    return state, step, in_range


def _at(stage: Stage, belief: kalman.Belief, step: Array) -> kalman.Map:
    prepared = stage.prepared()
    now = jax.tree.map(lambda x: jnp.asarray(x)[step], prepared.varying)
    return prepared.at(differentiable(stage.cov.dtype), belief, now)


@running.jit
@la.full_precision
def _predict(stage: Stage, state: Gaussian, step: Array, valid: Array) -> Gaussian:
    parts = parts_of(state)
    form, belief = differentiable(stage.cov.dtype), belief_of(parts)
    after = kalman.predict(form, running.Plan(), belief, _at(stage, belief, step))
    # What is flat stays as it is until the first observation.
    assert parts.basis is not None
    waits = parts.declared & can_wait(stage, flat.reach(parts.basis))
    after = after._replace(basis=la.where(waits, parts.basis, after.basis))
    return from_belief(after, waits, valid & is_valid(state))


@running.jit
@la.full_precision
def _update(
    stage: Stage, transition: Stage, state: Gaussian, y: Array, step: Array, valid: Array
) -> tuple[Gaussian, Array]:
    valid &= is_valid(state) & ~jnp.any(jnp.isinf(y))
    parts = parts_of(state)
    belief = belief_of(parts)
    sensor = _at(stage, belief, step)
    how: Any = kalman.update
    if stage.dof is not None:
        R = stage.full_cov()
        how = functools.partial(outliers.update, stage=stage, R=R[step] if R.ndim == 3 else R)
    after, log_evidence = updated(belief, sensor, wrapped(y, stage.angles, sensor.offset), how)
    after = after._replace(mean=wrapped(after.mean.T, transition.angles).T)
    declared = parts.declared & jnp.all(jnp.isnan(y))
    return from_belief(after, declared, valid), spoiled(log_evidence, valid)
