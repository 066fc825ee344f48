"""The filter's two steps, for observations that arrive one at a time."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, cast, is_valid, size_of, valid_or_nan
from .._gaussian.differentiable import Differentiable
from .._gaussian.diffuse import is_diffuse
from .._gaussian.gaussian import belief_of, from_belief, parts_of
from .._inputs import Numbers, shape_error
from .._precision import widening
from . import one_step
from .diffuse.hold import can_hold
from .equation import Equation
from .families import Family
from .model import Model, ready
from .streaming import streamed
from .switching.mixture import after_update, before_switch, mixture_of
from .switching.model import SwitchingModel


@streamed
@widening
def predict(model: Model, state: Gaussian, step: Any = None, **parts: Any) -> Gaussian:
    """Carry a state to the next step: m becomes F m + c, and P becomes F P Fᵀ + Q.

    Pass this step's own parts of the transition by name, such as ``inputs=u`` or
    ``transition_cov=Q``. Any other part that varies with time needs `step`, the index of the step
    that the state describes. To continue a filter, make the prediction from its last state the
    next prior.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> first = jaxkf.filter(level, [1, 3])
    >>> rest = jaxkf.filter(level.replace(prior=jaxkf.predict(level, first.last)), [2, 5])
    >>> print(f"{first.log_likelihood + rest.log_likelihood:.6f}")
    -8.659523
    """
    if isinstance(model, SwitchingModel):
        mixture, angles = model._checked_state("state", state), model._state_angles
        mixed, later = before_switch(mixture, _in_precision_of(state.mean, model.switches), angles)
        moved = (predict(*pair, step, **parts) for pair in zip(model.models, mixed, strict=True))
        return mixture_of(tuple(moved), later, angles)
    system, valid = one_step.for_predict(ready(model, state), state, step, parts)
    return _predict(system.transition, _checked(system.transition, state), valid)


@streamed
@widening
def update(
    model: Model, state: Gaussian, y: Numbers, step: Any = None, **parts: Any
) -> tuple[Gaussian, Float[Array, ""]]:
    """Condition a state on one step's observation, (m,) or a number: `condition` for a model.

    As for `predict`, this step's parts go by name, such as ``observation_cov=R`` or a family's
    ``exposure=``, and the others that vary need `step`. Returns the new state and the step's
    log-likelihood. A series starts with an update of `model.prior`.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> state, log_evidence = jaxkf.update(level, level.prior, 1.0)
    >>> print(state.mean)
    [0.5]
    """
    if isinstance(model, SwitchingModel):
        mixture = model._checked_state("state", state)
        pairs = zip(model.models, mixture.regimes, strict=True)
        regimes, each = zip(*(update(*pair, y, step, **parts) for pair in pairs), strict=True)
        log_probabilities, value = after_update(_in_precision_of(each[0], mixture), each)
        return mixture_of(regimes, log_probabilities, model._state_angles), value
    system, y, valid = one_step.for_update(ready(model, state, y), state, y, step, parts)
    state = _checked(system.observation, state)
    return _update(system.transition.angles, system.observation, system.family, state, y, valid)


def _in_precision_of(example: Array, tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(example.dtype), tree)


def _checked(equation: Equation, state: Gaussian) -> Gaussian:
    if size_of("state", state) != equation.shape[1]:
        raise shape_error("state.mean", state.mean.shape, equation.shape[1:])
    return cast(state, equation.cov.dtype)


@running.jit
@la.full_precision
def _predict(equation: Equation, state: Gaussian, valid: Array) -> Gaussian:
    parts = parts_of(state)
    after = one_step.moved(Differentiable.of(equation.cov.dtype), equation, belief_of(parts))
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
    valid: Array,
) -> tuple[Gaussian, Array]:
    parts, form = parts_of(state), Differentiable.of(y.dtype)
    after, log_evidence, legal = one_step.conditioned(
        form, state_angles, equation, family, belief_of(parts), y
    )
    untouched, valid = parts.untouched & jnp.all(jnp.isnan(y)), valid & legal & is_valid(state)
    return from_belief(after, untouched, valid), valid_or_nan(log_evidence, valid)
