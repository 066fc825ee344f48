"""What linear, nonlinear and switching models have in common."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array

from .. import _running as running
from .._gaussian import Gaussian, cast, covariance_pattern, declared_float, precision, size_of
from .._inputs import (
    Numbers,
    as_array,
    as_unrounded,
    check_covariance,
    check_covariance_shape,
    check_finite,
    require,
    shape_error,
)
from .._linalg import DType, Pattern
from .._pytree import changed, field_names, is_traced
from .equation import Equation
from .families import Family, family_of

# The parts that may have one entry a step.
_TRANSITION_PARTS = ("transition", "transition_cov", "transition_offset", "control", "inputs")
_OBSERVATION_PARTS = ("observation", "observation_cov", "observation_offset", "observation_inputs")
# A covariance whose correlations have an eigenvalue below this is treated as if it were singular.
_NEARLY_SINGULAR = 1e-4


class KnownStructure(NamedTuple):
    """What was known of a model when it was made, and cannot be read off traced leaves.

    Attributes:
        dtype: the precision of the arrays that it was made from. None if it was made from Python
            numbers, so that it takes the precision of the data.
        patterns: for each matrix by name, the entries that are constants, such as zeros.
        semidefinite: whether `transition_cov` is so by construction, if its variances are valid.
    """

    dtype: DType | None
    patterns: dict[str, Pattern]
    semidefinite: bool = False


class Model:
    """A `LinearModel` or a `NonlinearModel`; or a `SwitchingModel`, whose regimes are such."""

    transition: Any
    transition_cov: Array
    observation: Any
    observation_cov: Array
    prior: Gaussian
    observation_dof: Array | None = None
    family: Family | None = None

    # This describes the values in this very object, so it is None in a copy that JAX has rebuilt
    # from leaves, such as a gradient. `ready` then works it out again.
    _known: KnownStructure | None = None
    # Only a `SwitchingModel` has a chain: its `switches` and its `initial` probabilities.
    _chain: dict[str, Any] | None = None

    def _equation(self, name: str) -> Equation:
        """The map and the noise of a `ready` model's "transition" or its "observation"."""
        raise NotImplementedError

    def _equations(self) -> tuple[Equation, Equation]:
        """The transition equation and the observation equation, as the loops take them."""
        observation = changed(self._equation("observation"), is_observation=True)
        if self.family is not None:  # Each output's Gaussian stand-in needs room for a variance.
            R = np.zeros(self._outputs, observation.cov.dtype)
            observation = changed(observation, cov=R, cov_pattern=covariance_pattern(1.0, len(R)))
        elif not getattr(self, "observation_additive", True) or _may_be_singular(observation.cov):
            observation = changed(observation, may_be_noise_free=True)
        return self._equation("transition"), observation

    @property
    def _outputs(self) -> int:
        raise NotImplementedError

    @property
    def _regimes(self) -> tuple["Model", ...]:
        """The models that it switches between. Mostly it is its own one regime."""
        return (self,)

    def _with_regimes(self, regimes: Sequence[Any]) -> Self:
        return regimes[0]

    @property
    def _dtype(self) -> DType:
        return self._regimes[0].prior.cov.dtype

    @property
    def _states(self) -> int:
        return self._regimes[0].prior.mean.shape[0]

    @property
    def _family(self) -> Family:
        return family_of(self.observation_dof, self.family)

    @property
    def _structure(self) -> KnownStructure:
        assert self._known is not None, "the model has not been through `ready`"
        return self._known

    def _with_future(
        self, rows: int, steps: int, future: dict[str, Any]
    ) -> tuple[Self, dict[str, Any]]:
        """The model with whatever it can use of a forecast's keywords, and the rest of those."""
        return self, future

    def replace(self, **parts: Any) -> Self:
        """The same model with some parts changed."""
        if unknown := parts.keys() - fields(self).keys():
            names = ", ".join(sorted(unknown))
            raise ValueError(f"{type(self).__name__} has no part named {names}")
        new = type(self)(**{**fields(self), **parts})
        if self._known is None:
            return new
        # The constructor saw the other parts as arrays, and so knew less of them than we do.
        unchanged = {name: x for name, x in self._known.patterns.items() if name not in parts}
        dtype = None if declared_float(self, parts) is None else new._structure.dtype
        return changed(new, _known=KnownStructure(dtype, new._structure.patterns | unchanged))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state.get("_known"), dict):
            state["_known"] = KnownStructure(**state["_known"])
        elif "_patterns" in state:  # The pickle is of format 1 or 2.
            dtype, patterns = state.pop("_typed"), state.pop("_patterns")
            for name in "transition", "observation":
                if callable(state[name]):
                    patterns = patterns | {name: state[name].patterns()}
            state["_known"] = KnownStructure(dtype, patterns, state.pop("_definite", False))
        vars(self).update(state)


def in_each_regime(function: Callable[..., Model]) -> Callable[..., Model]:
    """A function that changes a model of one regime, as one that changes any."""

    @functools.wraps(function)
    def apply(model: Model, *args: Any) -> Model:
        return model._with_regimes([function(regime, *args) for regime in model._regimes])

    return apply


def fields(model: Any) -> dict[str, Any]:
    """A model's parts by the names that its constructor takes."""
    return {name: getattr(model, name) for name in field_names(model)}


def per_step(model: Model) -> dict[str, Any]:
    """The parts of a model that have one entry a step."""
    found = model._family.per_step()
    for name in _TRANSITION_PARTS + _OBSERVATION_PARTS:
        part, rank = getattr(model, name, None), 2 if name.endswith("offset") else 3
        if part is not None and (name.endswith("inputs") or getattr(part, "ndim", 0) == rank):
            found[name] = part
    return found


def as_fields(model: Model, parts: dict[str, Any]) -> dict[str, Any]:
    """New values for some parts, with the family in place of those that are its own."""
    own = {name: x for name, x in parts.items() if name not in field_names(model)}
    rest = {name: x for name, x in parts.items() if name not in own}
    return rest | {"family": changed(model._family, **own)} if own else rest


def lengths_for(name: str, steps: int) -> list[int]:
    """The entries that a per-step part may have. A transition needs none for the last step."""
    return [steps, steps - 1] if name in _TRANSITION_PARTS else [steps]


def check_lengths(model: Model, steps: int, cure: str = "") -> None:
    """Refuse per-step parts that do not have one entry for each step."""
    for name, part in (x for regime in model._regimes for x in per_step(regime).items()):
        lengths = lengths_for(name, steps)
        for leaf in jax.tree.leaves(part):
            if len(leaf) not in lengths:
                error = shape_error(name, leaf.shape, *((n, *leaf.shape[1:]) for n in lengths))
                raise ValueError(f"{error}: it has one entry a step, for {steps} steps{cure}")


def check_shape(name: str, array: Array, *shapes: tuple[int | str, ...]) -> None:
    """Refuse an array that has none of these shapes, in which a letter stands for any length."""
    for shape in (x for x in shapes if len(x) == array.ndim):
        if all(isinstance(b, str) or a == b for a, b in zip(array.shape, shape, strict=True)):
            return
    raise shape_error(name, array.shape, *shapes)


def check_part(name: str, part: Array, *shapes: tuple[int | str, ...]) -> None:
    check_shape(name, part, *shapes)
    check_finite(name, part)


def check_noise(name: str, cov: Array, size: int, *, flat: bool = False) -> None:
    """Refuse what is no covariance of this size. Only a model's may have one for each step."""
    check_covariance_shape(name, cov, size, per_step=name in ("transition_cov", "observation_cov"))
    check_covariance(name, cov, flat=flat)


def checked_prior(prior: Gaussian | None, size: int, dtype: DType) -> Gaussian:
    """A model's prior: flat if none is given, and of the model's size and precision."""
    if prior is None:
        prior = Gaussian([0.0] * size, np.inf)
    size_of("prior", prior)  # This refuses anything but one Gaussian.
    check_part("prior.mean", prior.mean, (size,))
    check_covariance("prior.cov", prior.cov, flat=True)
    known = prior._known and prior._known._replace(dtype=dtype)
    return changed(cast(prior, dtype), mean=as_unrounded("mean", prior.mean, dtype), _known=known)


def checked_dof(dof: Numbers, dtype: Any) -> Array | None:
    """The degrees of freedom of a model's observation noise, or None."""
    if dof is None:
        return None
    dof = as_array("observation_dof", dof, dtype)
    check_shape("observation_dof", dof, ())
    require(dof > 0, "observation_dof must be above zero, such as 4; for Gaussian noise use None")
    return dof


def ready(model: Model, *others: Any) -> Model:
    """A model that has been checked, in the precision that it and the other arguments call for."""
    if not isinstance(model, Model):
        raise ValueError(
            "model must be a jaxkf.LinearModel or NonlinearModel, or a SwitchingModel of those; "
            f"got {type(model).__name__}"
        )
    dtype = precision(model, *others)
    return in_precision(model.replace() if model._known is None else model, dtype)


def in_precision(model: Model, dtype: DType) -> Model:
    """The same model, with what is known of it, in a given precision."""

    def convert(x: Any) -> Any:
        return x if callable(x) or not np.issubdtype(x.dtype, np.floating) else x.astype(dtype)

    if model._chain is not None:
        model = changed(model, **jax.tree.map(convert, model._chain))
        return model._with_regimes([in_precision(x, dtype) for x in model._regimes])
    prior = checked_prior(model.prior, len(model.prior.mean), dtype)
    prior = changed(prior, mean=convert(prior.mean))
    converted = jax.tree.map(convert, model, is_leaf=callable)
    return changed(converted, prior=prior, _known=model._known)


@in_each_regime
def padded_to(model: Model, steps: int) -> Model:
    """The same model with `steps` entries in each per-step part. The further ones are copies."""
    longer = jax.tree.map(lambda x: running.padded(x, steps, fill=None), per_step(model))
    return changed(model, **as_fields(model, longer))


@in_each_regime
def with_rows(model: Model, start: int, stop: int) -> Model:
    """The same model with only some entries of its per-step parts, so far as it has them."""
    rows = jax.tree.map(lambda x: running.trimmed(x, min(stop, len(x)), start), per_step(model))
    return changed(model, **as_fields(model, rows))


def _may_be_singular(cov: Array) -> bool:
    """Whether an observation covariance could leave some output without noise."""
    if is_traced(cov):
        return True
    if cov.ndim < 2:
        return not np.all(cov > 0)
    std = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    if not np.all(std > 0):
        return True
    correlations = cov / std[..., :, None] / std[..., None, :]
    return bool(np.linalg.eigvalsh(correlations).min() < _NEARLY_SINGULAR)
