"""The filter's two steps, for observations that arrive one at a time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, cast, is_valid, kalman, size_of, valid_or_nan
from .._gaussian.differentiable import Differentiable
from .._gaussian.diffuse import is_diffuse
from .._gaussian.gaussian import belief_of, from_belief, parts_of, updated
from .._inputs import Numbers, as_array, check_observations, is_traced, require, shape_error
from .._precision import widening
from .._pytree import changed
from .diffuse.hold import can_hold
from .equation import Coefficients, Equation, Prepared, wrapped
from .families import Density, Family
from .model import Model, ready
from .switching.mixture import after_update, before_switch, mixture_of
from .switching.model import SwitchingModel
from .system import system_of


@widening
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
    if isinstance(model, SwitchingModel):
        mixture, angles = model._checked_state("state", state), model._state_angles
        mixed, later = before_switch(mixture, _in_precision_of(state.mean, model.switches), angles)
        moved = (predict(*pair, step) for pair in zip(model.models, mixed, strict=True))
        return mixture_of(tuple(moved), later, angles)
    system, valid = system_of(ready(model, state))
    state, step, in_range = _checked(system.transition, state, step)
    return _predict(system.transition, state, step, valid & in_range)


@widening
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
    if isinstance(model, SwitchingModel):
        mixture = model._checked_state("state", state)
        pairs = zip(model.models, mixture.regimes, strict=True)
        regimes, each = zip(*(update(*pair, y, step) for pair in pairs), strict=True)
        log_probabilities, value = after_update(_in_precision_of(each[0], mixture), each)
        return mixture_of(regimes, log_probabilities, model._state_angles), value
    system, valid = system_of(ready(model, state, y))
    equation = system.observation
    state, step, in_range = _checked(equation, state, step, system.family.per_step())
    y = as_array("y", y, equation.cov.dtype)
    if y.shape != equation.shape[:1] and (y.ndim, equation.shape[0]) != (0, 1):
        raise shape_error("y", y.shape, equation.shape[:1])
    check_observations("y", y)
    if not is_traced(step):
        rows = {name: x[step][None] for name, x in system.family.per_step().items()}
        changed(system.family, **rows).check_observations(y.reshape(1, -1))
    angles = system.transition.angles
    return _update(angles, equation, system.family, state, y.reshape(-1), step, valid & in_range)


def _in_precision_of(example: Array, tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(example.dtype), tree)


def _checked(
    equation: Equation, state: Gaussian, step: Any, more: Any = None
) -> tuple[Gaussian, Any, Any]:
    if size_of("state", state) != equation.shape[1]:
        raise shape_error("state.mean", state.mean.shape, equation.shape[1:])
    state, lengths = (
        cast(state, equation.cov.dtype),
        list(map(len, jax.tree.leaves((equation.per_step(), more)))),
    )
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


def _row(prepared: Prepared, step: Array) -> Coefficients:
    return jax.tree.map(lambda x: jnp.asarray(x)[step], prepared.per_step)


@running.jit
@la.full_precision
def _predict(equation: Equation, state: Gaussian, step: Array, valid: Array) -> Gaussian:
    parts, prepared = parts_of(state), equation.prepared()
    form, belief = Differentiable.of(equation.cov.dtype), belief_of(parts)
    transition = prepared.linearized(form, belief, _row(prepared, step))
    after = kalman.predict(form, belief, transition)
    # Diffuse states stay as they are until the first observation, as in a whole series.
    assert parts.basis is not None and after.basis is not None
    held = parts.untouched & can_hold(equation, is_diffuse(parts.basis))
    after = after._replace(basis=jnp.where(held, parts.basis, after.basis))
    return from_belief(after, held, valid & is_valid(state))


@running.jit(static_argnums=0)
@la.full_precision
def _update(
    state_angles: tuple[int, ...],
    equation: Equation,
    family: Family,
    state: Gaussian,
    y: Array,
    step: Array,
    valid: Array,
) -> tuple[Gaussian, Array]:
    valid &= is_valid(state) & ~jnp.any(jnp.isinf(y))
    parts, prepared = parts_of(state), equation.prepared()
    belief, now = belief_of(parts), _row(prepared, step)
    observation = prepared.linearized(Differentiable.of(y.dtype), belief, now)
    R = prepared.coefficients_at(now).cov.dense(y.dtype)
    family = changed(family, **jax.tree.map(lambda x: x[step], family.per_step()))
    update = functools.partial(family.update, equation=equation, R=R)
    near_y = wrapped(y, equation.angles, near=observation.offset)
    after, log_evidence = updated(belief, observation, near_y, update)
    after = after._replace(mean=wrapped(after.mean.T, state_angles).T)
    untouched = parts.untouched & jnp.all(jnp.isnan(y))
    if isinstance(family, Density):
        valid &= ~jnp.any(family.is_impossible(y))
    return from_belief(after, untouched, valid), valid_or_nan(log_evidence, valid)
