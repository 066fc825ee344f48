"""What linear, nonlinear and switching models have in common."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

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
    """What was known of a model when it was made, and cannot be read off traced leaves."""

    dtype: DType | None  # None if it was made of Python numbers, and takes the data's precision.
    patterns: dict[str, Pattern]  # For each matrix by name, its constant entries, such as zeros.
    semidefinite: bool = False  # Whether Q is so by construction, if its variances are valid.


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

    def _per_step(self) -> dict[str, Any]:
        """The parts of a single regime that have one entry a step."""
        found = self._family.per_step()
        for name in _TRANSITION_PARTS + _OBSERVATION_PARTS:
            part, rank = getattr(self, name, None), 2 if name.endswith("offset") else 3
            if part is not None and (name.endswith("inputs") or getattr(part, "ndim", 0) == rank):
                found[name] = part
        return found

    def _as_fields(self, parts: dict[str, Any]) -> dict[str, Any]:
        """New values for some parts, with the family in place of those that are its own."""
        own = {name: x for name, x in parts.items() if name not in field_names(self)}
        rest = {name: x for name, x in parts.items() if name not in own}
        return rest | {"family": changed(self._family, **own)} if own else rest

    def _map_per_step(self, function: Callable[[Array], Array]) -> Self:
        """The same model with a function applied to every array that has one entry a step."""
        pairs = ((x, jax.tree.map(function, x._per_step())) for x in self._regimes)
        return self._with_regimes([changed(x, **x._as_fields(parts)) for x, parts in pairs])

    def _padded_to(self, steps: int) -> Self:
        """The same model with `steps` entries in each per-step part. Further ones are copies."""
        return self._map_per_step(lambda x: running.padded(x, steps, fill=None))

    def _with_rows(self, start: int, stop: int) -> Self:
        """The same model with only some entries of its per-step parts, so far as it has them."""
        return self._map_per_step(lambda x: running.trimmed(x, min(stop, len(x)), start))

    def _check_lengths(self, steps: int, cure: str = "") -> None:
        """Refuse per-step parts that do not have one entry for each step."""
        for name, part in (x for regime in self._regimes for x in regime._per_step().items()):
            lengths = lengths_for(name, steps)
            for leaf in jax.tree.leaves(part):
                if len(leaf) not in lengths:
                    error = shape_error(name, leaf.shape, *((n, *leaf.shape[1:]) for n in lengths))
                    raise ValueError(f"{error}: it has one entry a step, for {steps} steps{cure}")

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


def fields(model: Any) -> dict[str, Any]:
    """A model's parts by the names that its constructor takes."""
    return {name: getattr(model, name) for name in field_names(model)}


def lengths_for(name: str, steps: int) -> list[int]:
    """The entries that a per-step part may have. A transition needs none for the last step."""
    return [steps, steps - 1] if name in _TRANSITION_PARTS else [steps]


def check_part(name: str, part: Array, *shapes: tuple[int | str, ...]) -> None:
    """Refuse a part that is not finite or, if any shapes are given, has none of them."""
    check_finite(name, as_array(name, part, part.dtype, *shapes))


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
    dof = as_array("observation_dof", dof, dtype, ())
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


# An output whose noise has an infinite variance says nothing, and so counts as missing.


def with_finite_noise(model: Model) -> tuple[Model, Bool[Array, "steps m"] | None]:
    """A `ready` model with ones for the infinite variances in R, and flags for those outputs.

    The flags of such blind outputs have one row, or one for each step. They are None if none is.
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
