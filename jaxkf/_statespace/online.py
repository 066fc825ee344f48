"""The filter's two steps, for observations that arrive one at a time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, cast, is_valid, kalman, size_of, valid_or_nan
from .._gaussian.differentiable import Differentiable
from .._gaussian.diffuse import is_diffuse
from .._gaussian.form import Form
from .._gaussian.gaussian import belief_of, from_belief, parts_of, updated
from .._inputs import Numbers, as_array, is_traced, require, shape_error
from .._precision import widening
from .._pytree import changed, record, static
from .diffuse.hold import can_hold
from .equation import Equation, wrapped
from .families import Density, Family
from .model import Model, as_missing, fields, ready, with_finite_noise
from .streaming import streamed
from .switching.mixture import after_update, before_switch, mixture_of
from .switching.model import SwitchingModel
from .system import System, one_observation, system_of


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
    return streamed(_predict, _Prediction.of, model, state, step, parts)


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
    return streamed(_update, _Update.of, model, state, y, step, parts)


@widening
def _predict(model: Model, state: Gaussian, step: Any, parts: dict[str, Any]) -> Any:
    if isinstance(model, SwitchingModel):
        mixture, angles = model._checked_state("state", state), model._state_angles
        mixed, later = before_switch(mixture, model.switches.astype(state.mean.dtype), angles)
        moved = (predict(*pair, step, **parts) for pair in zip(model.models, mixed, strict=True))
        return mixture_of(tuple(moved), later, angles)
    half = _Prediction.of(model, state, step, parts)
    return _predicted(half, _checked(half.equation, state))


@widening
def _update(model: Model, state: Gaussian, y: Numbers, step: Any, parts: dict[str, Any]) -> Any:
    if isinstance(model, SwitchingModel):
        mixture = model._checked_state("state", state)
        pairs = zip(model.models, mixture.regimes, strict=True)
        regimes, each = zip(*(update(*pair, y, step, **parts) for pair in pairs), strict=True)
        log_probabilities, value = after_update(mixture._log_probabilities, each)
        return mixture_of(regimes, log_probabilities, model._state_angles), value
    half = _Update.of(model, state, y, step, parts)
    return _updated(half, _checked(half.equation, state))


def _checked(equation: Equation, state: Gaussian) -> Gaussian:
    if size_of("state", state) != equation.shape[1]:
        raise shape_error("state.mean", state.mean.shape, equation.shape[1:])
    return cast(state, equation.cov.dtype)


@record
class _Prediction:
    """One half of a step: its transition, and whether the traced parts of that are valid."""

    equation: Equation
    valid: Any

    @staticmethod
    def of(model: Model, state: Any, step: Any, parts: dict[str, Any]) -> "_Prediction":
        model = ready(model, state, parts)
        names = [x for x in fields(model) if x.startswith(("transition", "control", "inputs"))]
        system, _, valid = _at_step(model, names, step, parts, state)
        return _Prediction(system.transition, valid)

    def applied(self, form: Form[Any], belief: kalman.Belief) -> tuple[kalman.Belief, Any]:
        """The next belief, and whether it is valid."""
        prepared = self.equation.prepared()
        transition = prepared.linearized(form, belief, _only_row(prepared.per_step))
        return kalman.predict(form, belief, transition), self.valid


@record
class _Update:
    """The other half of a step: its observation, with all that an update needs of the model."""

    equation: Equation
    valid: Any
    family: Family
    y: Float[Array, " m"]
    state_angles: tuple[int, ...] = static()

    @staticmethod
    def of(model: Model, state: Any, y: Any, step: Any, parts: dict[str, Any]) -> "_Update":
        model = ready(model, state, y, parts)
        names = [x for x in fields(model) if x.startswith("observation")]
        names += model.family.arrays() if isinstance(model.family, Density) else []
        system, is_blind, valid = _at_step(model, names, step, parts, (state, y))
        y = one_observation("y", y, system.outputs, system.observation.cov.dtype)
        system.family.check_observations(y[None])
        y = as_missing(y[None], is_blind)[0]
        return _Update(system.observation, valid, system.family, y, system.transition.angles)

    def applied(self, form: Form[Any], belief: kalman.Belief) -> tuple[kalman.Belief, Any, Array]:
        """The belief given y, whether it is valid, and the log density of y."""
        prepared, valid = self.equation.prepared(), self.valid & ~jnp.any(jnp.isinf(self.y))
        observation = prepared.linearized(form, belief, now := _only_row(prepared.per_step))
        R = prepared.coefficients_at(now).cov.dense(self.y.dtype)
        family = changed(self.family, **_only_row(self.family.per_step()))
        update = functools.partial(family.update, equation=changed(self.equation, cov=R))
        y = wrapped(self.y, self.equation.angles, near=observation.offset)
        after, log_evidence = updated(belief, observation, y, update, form)
        if isinstance(family, Density):
            valid &= ~jnp.any(family.is_impossible(self.y))
        return after._replace(mean=wrapped(after.mean.T, self.state_angles).T), valid, log_evidence


def _only_row(per_step: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x)[0], per_step)


@running.jit
@la.full_precision
def _predicted(half: _Prediction, state: Gaussian) -> Gaussian:
    parts = parts_of(state)
    after, valid = half.applied(Differentiable.of(state.cov.dtype), belief_of(parts))
    # Diffuse states stay as they are until the first observation, as in a whole series.
    assert parts.basis is not None and after.basis is not None
    held = parts.untouched & can_hold(half.equation, is_diffuse(parts.basis))
    after = after._replace(basis=jnp.where(held, parts.basis, after.basis))
    return from_belief(after, held, valid & is_valid(state))


@running.jit
@la.full_precision
def _updated(half: _Update, state: Gaussian) -> tuple[Gaussian, Array]:
    parts = parts_of(state)
    after, valid, log_evidence = half.applied(Differentiable.of(state.cov.dtype), belief_of(parts))
    untouched, valid = parts.untouched & jnp.all(jnp.isnan(half.y)), valid & is_valid(state)
    return from_belief(after, untouched, valid), valid_or_nan(log_evidence, valid)


def _at_step(
    model: Model, names: list[str], step: Any, parts: dict[str, Any], others: Any
) -> tuple[System, Array | None, Any]:
    """The system with only this step in the named parts, its blind outputs and its validity."""
    for name in parts.keys() - set(names):
        raise ValueError(f"{name} is no part of this half of a step; it has {', '.join(names)}")
    in_range = True
    if varying := {k: x for k, x in model._per_step().items() if k in names and k not in parts}:
        cure = f"pass step, the index of this step, or this step's {' and '.join(varying)}"
        require(step is not None, f"the model varies with time; {cure}")
        step = step if is_traced(step) else jax.device_get(step)
        steps = min(map(len, jax.tree.leaves(varying)))
        whole = jnp.ndim(step) == 0 and jnp.issubdtype(jnp.result_type(step), jnp.integer)
        require(whole, f"step must be a whole number; got {step!r}")
        in_range = (step >= 0) & (step < steps)
        require(in_range, f"step must be from 0 to {steps - 1}, which the model covers; got {step}")
        tables = jax.tree.map(jnp.asarray, varying) if is_traced(step) else varying
        rows = jax.tree.map(lambda x: x[step][None], tables)
        model = changed(model, **model._as_fields(rows))
    if parts:
        parts = {name: _as_part(model, name, x) for name, x in parts.items()}
        model = ready(model.replace(**model._as_fields(parts)), others)
        for name in parts.keys() & model._per_step().keys():
            lengths = set(map(len, jax.tree.leaves(model._per_step()[name])))
            require(lengths == {1}, f"{name} must be that of this one step, with no axis of steps")
    model, is_blind = with_finite_noise(model)
    system, valid = system_of(model)
    return system, is_blind, valid & in_range


def _as_part(model: Model, name: str, given: Any) -> Any:
    """Inputs and a family's exposure always have an axis of steps, which is added here."""

    def as_row(old: Any, new: Any) -> Any:
        if old is not None and not np.issubdtype(old.dtype, np.floating):  # Keep indices whole.
            return (jnp if is_traced(new) else np).asarray(new)[None]
        return as_array(name, new, model._dtype)[None]

    if isinstance(family := model.family, Density) and name == family.size_name:
        changed(family, **{name: (row := as_row(None, given))}).check_size()
        return row
    if not name.endswith("inputs"):
        return as_array(name, given, model._dtype) if name not in fields(model) else given
    old = getattr(model, name)
    return as_row(None, given) if old is None else jax.tree.map(as_row, old, given)
