"""A sum of components, and the linear model that it stands for."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs import (
    Numbers,
    as_array,
    as_count,
    check_covariance,
    float_type,
    full_covariance,
    is_traced,
    require,
    shape_error,
    typed_float,
)
from .._linalg import DType
from .._optimiser.constraints import Constraint, Covariance
from .._pytree import changed, record, static
from .._statespace import LinearModel
from .._statespace.families import Density, Family, family_of
from .._statespace.linear import check_family
from .._statespace.model import checked_dof
from .across import Across, matrix_names
from .component import Component, Parameter, Scale, check_not_negative, rows_for_fit, variance
from .model import assembled


class Member(NamedTuple):
    """A component in a sum, where a second one of its kind has a number in its names."""

    component: Component
    label: str
    names: dict[str, str]  # For each of its own names of parameters, that in the sum.


@record
class Components:
    """A model y = the sum of some components + N(0, `observation_var`), for `jaxkf.fit`.

    Make one by adding the results of the functions in `jaxkf.components`. A second component of
    one kind gets a number: "fourier2", with the parameter `fourier2_var`.

    >>> spec = jaxkf.components.trend() + jaxkf.components.seasonal(4)
    >>> spec.names
    ('observation_var', 'level_var', 'slope_var', 'seasonal_var')
    >>> spec.states
    {'trend': slice(0, 2, None), 'seasonal': slice(2, 5, None)}
    """

    _blocks: tuple[Component, ...]
    _fixed: dict[str, Any]
    # The variances that are fixed at zero are static, so that the filters can skip them.
    _zeros: tuple[str, ...] = static(default=())
    _observed: Density | None = None

    @staticmethod
    def _of(component: Component) -> "Components":
        """A sum of one component, with nothing fixed."""
        kind, leaves = type(component).__name__, jax.tree.leaves(component)
        require(not any(x is component for x in leaves), f"decorate {kind} with @record")
        require(  # A fit passes the leaves through `jax.jit`.
            all(hasattr(x, "dtype") for x in leaves),
            f"a field of {kind} is not an array; declare a setting as, say, order: int = static()",
        )
        spec = Components((component,), {})
        spec._check_names()
        return spec

    def __add__(self, other: "Components") -> "Components":
        if not isinstance(other, Components):
            return NotImplemented
        require(
            self._outputs == other._outputs,
            f"{self} and {other} are for different outputs; to give a component to each of "
            "several, use its across(outputs)",
        )
        total = changed(self, _blocks=self._blocks + other._blocks)
        total = total if other._observed is None else total.observed(other._observed)
        require(
            sum(component.traits.is_level for component in total._blocks) < 2,
            "components may hold one level or one trend, which has a level of its own; drop one",
        )
        rows = sorted({component.rows for component in total._blocks if component.rows is not None})
        require(len(rows) < 2, f"all features and times must have the same rows; got {rows}")
        total._check_names()
        pairs = zip(other._members(), total._members()[len(self._blocks) :], strict=True)
        renamed = {old.names[own]: new.names[own] for old, new in pairs for own in old.names}
        return total.fix(**{renamed.get(name, name): x for name, x in other._given().items()})

    def __repr__(self) -> str:
        held = "".join(f", {name} fixed" for name in self._given())
        family = "" if self._observed is None else f", {type(self._observed).__name__}"
        return f"<Components {' + '.join(self.states)}{family}{held}>"

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that are to be learned."""
        return tuple(name for name in self._parameters() if name not in self._held())

    @property
    def states(self) -> dict[str, slice]:
        """Where each component lies in the state, as `jaxkf.filter` and `jaxkf.smooth` give it."""
        ends = np.cumsum([component.size for component in self._blocks]).tolist()
        pairs = zip(self._members(), ends, strict=True)
        return {x.label: slice(end - x.component.size, end) for x, end in pairs}

    def fix(self, **values: Numbers) -> "Components":
        """The same components, with some parameters held at given values instead of learned.

        Giving `observation_dof` makes the noise Student-t, as in `jaxkf.LinearModel`. With one
        output, `observation_var` may have an entry for each step: the squares of known errors.

        >>> jaxkf.components.trend().fix(level_var=0.0).names  # a smooth trend
        ('observation_var', 'slope_var')
        """
        held = self._given()
        if (dof := values.pop("observation_dof", None)) is not None:
            require(self._observed is None, "a family takes the place of observation_dof")
            held["observation_dof"] = checked_dof(dof, float_type(dof) if is_traced(dof) else float)
        has_one_variance = self._outputs is None and self._observed is None
        if has_one_variance and values.get("observation_var") is not None:
            var = _as_parameter("observation_var", values["observation_var"])
            if var.ndim == 1:  # It has an entry for each step.
                check_covariance("observation_var", var)
                held["observation_var"] = var
                del values["observation_var"]
        held |= self._checked(values)
        variances = [name for name, x in self._parameters().items() if x.is_variance]
        zeros = [k for k, v in held.items() if k in variances and not (is_traced(v) or np.any(v))]
        fixed = {name: value for name, value in held.items() if name not in zeros}
        return changed(self, _fixed=fixed, _zeros=tuple(sorted(zeros)))

    def observed(self, family: Family) -> "Components":
        """The same components as the signal of one of `jaxkf.families`, with no `observation_var`.

        >>> jaxkf.components.trend().observed(jaxkf.families.poisson()).names
        ('level_var', 'slope_var')
        """
        check_family(family)
        require(self._observed is None, f"{self} has a family already")
        require(
            not self._given().keys() & {"observation_var", "observation_dof"},
            "a family has its own noise, so fix neither observation_var nor observation_dof",
        )
        family.for_model(self._outputs or 1, np.dtype(np.float32))  # This checks its shapes.
        spec = changed(self, _observed=family)
        spec._check_names()
        return spec

    def across(self, outputs: int) -> "Components":
        """Each component once for each of several outputs, whose noises are correlated.

        Each variance becomes a covariance (m, m), and a constant a vector. The outputs share every
        other parameter, such as a damping. Within a component, an output's states lie together.

        >>> jaxkf.components.trend().across(3).states
        {'trend': slice(0, 6, None)}
        """
        outputs = as_count("outputs", outputs, least=1)
        require(self._outputs is None, f"{self} has its outputs already")
        require(
            self._known_errors is None,
            "an observation_var for each step serves one output only, so it cannot go across",
        )
        for component in self._blocks:
            require(
                component.traits.homogeneous,
                f"across needs components that are known to be homogeneous in their variances, and "
                f"{component.name} is not; build the model of all the outputs in a function, and "
                "give that to jaxkf.fit",
            )
        given, declared = self._given(), self._parameters()
        spec = Components(tuple(Across(x, outputs) for x in self._blocks), {}, (), self._observed)
        for name, own in declared.items():
            if name in given and own.is_variance and own.shape:  # Each entry becomes a matrix.
                values = given.pop(name) + np.zeros(own.shape, np.float32)
                given |= dict(zip(matrix_names(name, own), values, strict=True))
        return spec.fix(**given)

    def model(self, params: Mapping[str, Numbers]) -> LinearModel:
        """The model with a value for each of `names`, such as those of a fit.

        >>> model = jaxkf.components.level().model({"observation_var": 2.0, "level_var": 1.0})
        >>> print(model.transition_cov)
        [1.]
        """
        if not isinstance(params, Mapping) or set(params) != set(self.names):
            given = sorted(params) if isinstance(params, Mapping) else type(params).__name__
            raise ValueError(f"params must be a dict of {', '.join(self.names)}; got {given}")
        return self._model(self._checked(params), typed_float(dict(params), self._features))

    def _model(
        self, params: dict[str, Any], dtype: DType | None, unit: Array | None = None
    ) -> LinearModel:
        """The model in a precision, if one is given, and for y measured in a given unit."""
        working = dtype or np.dtype(np.float64)
        if is_traced(params, self):
            working = np.dtype(jax.dtypes.canonicalize_dtype(working))
        declared = self._parameters()
        # A variance of zero is given as Python's numbers, so that the filters can skip it.
        zeros = {x: np.zeros(declared[x].shape, working) for x in self._held() if x in declared}
        values = {k: x.tolist() if declared[k].is_variance else x for k, x in zeros.items()}
        values |= {name: x.astype(working) for name, x in (self._fixed | params).items()}
        for name, parameter in declared.items():
            if unit is not None and parameter.unit_power and hasattr(values[name], "dtype"):
                values[name] = values[name] / unit**parameter.unit_power
        own = [{key: values[name] for key, name in x.names.items()} for x in self._members()]
        components = [component.in_precision(working) for component in self._blocks]
        matrices = [
            component.matrices(x) if unit is None else component.matrices_in_units(x, unit)
            for component, x in zip(components, own, strict=True)
        ]
        # Even a zero is an array here, since no other part may be left to show the precision.
        R = as_array("observation_var", values.get("observation_var", 0.0), working)
        R = R[:, None, None] if self._known_errors is not None else R
        model = assembled(components, own, matrices, R, dtype)
        dof = checked_dof(values.get("observation_dof"), model._dtype)
        model = changed(model, observation_dof=dof)
        if self._observed is None:
            return model
        family = changed(self._observed, **{x: values[x] for x in self._observed.unknowns()})
        return changed(model, family=family.for_model(model._outputs, model._dtype))

    @property
    def _outputs(self) -> int | None:
        """How many there are, if the components are made for several."""
        return self._blocks[0].outputs

    @property
    def _known_errors(self) -> Array | None:
        """The `observation_var` of each step, if that was given."""
        given = self._fixed.get("observation_var", 0.0)
        return given if self._outputs is None and np.ndim(given) == 1 else None

    def _for_fit(self, steps: int, padded_steps: int, dtype: DType) -> "Components":
        """The same sum for a series of `steps`, which has been padded."""
        sized = functools.partial(rows_for_fit, steps=steps, padded_steps=padded_steps, fill=None)
        blocks = tuple(x.for_fit(steps, padded_steps, dtype) for x in self._blocks)
        spec = changed(self, _blocks=blocks)
        if (errors := self._known_errors) is not None:
            errors = sized("observation_var", errors)
            spec = changed(spec, _fixed=self._fixed | {"observation_var": errors})
        if (family := self._observed) is not None:
            rows = {name: sized(name, x) for name, x in family.per_step().items()}
            spec = changed(spec, _observed=changed(family, **rows).in_precision(dtype))
        return spec

    def _canonical(self, params: dict[str, Any]) -> dict[str, Any]:
        """Learned values as a fit reports them, unless that would change one that is fixed."""
        every = self._held() | params
        for component, _, names in self._members():
            new = component.canonical({key: every[name] for key, name in names.items()})
            if all(names[key] in params for key in new):
                params = params | {names[key]: x for key, x in new.items()}
        return params

    @property
    def _family(self) -> Family:
        return family_of(self._fixed.get("observation_dof"), self._observed)

    @property
    def _features(self) -> list[Array | None]:
        """The components' features. Unlike times, they have a say in the precision."""
        return [component.known_features for component in self._blocks]

    def _members(self) -> list[Member]:
        seen: Counter[str] = Counter()
        members = []
        for component in self._blocks:
            kind = component.name
            seen[kind] += 1
            label = kind + (str(seen[kind]) if seen[kind] > 1 else "")
            names = {
                own: label + own.removeprefix(kind) if own.startswith(kind) else own
                for own in component.parameters()
            }
            members.append(Member(component, label, names))
        return members

    def _check_names(self) -> None:
        members = self._members()
        names = ["observation_var", "observation_dof", *self._family.unknowns()]
        names += [name for member in members for name in member.names.values()]
        for each in names, [member.label for member in members]:
            twice = [name for name, count in Counter(each).items() if count > 1]
            require(not twice, f"{', '.join(twice)} would name two things in {self}; rename one")

    def _parameters(self) -> dict[str, Parameter]:
        """All the parameters, learned or not, by their names in the sum."""
        per_output = (self._outputs,) if self._outputs else ()
        independent = any(component.traits.independent_noise for component in self._blocks)
        found = {"observation_var": variance(per_output if independent else per_output * 2)}
        if self._observed is not None:
            of_family = Parameter(per_output, check=check_not_negative)
            found = dict.fromkeys(self._observed.unknowns(), of_family)
        for component, _, names in self._members():
            for own, parameter in component.parameters().items():
                driven_by = parameter.driven_by and names[parameter.driven_by]
                found[names[own]] = dataclasses.replace(parameter, driven_by=driven_by)
        return found

    def _constraints(self, scale: Scale) -> dict[str, Constraint]:
        """The constraints of the parameters that are to be learned."""
        noise = scale.variance(most=1.0, least=0.02)
        found: dict[str, Constraint] = {"observation_var": noise}
        if (family := self._observed) is not None:
            found = dict.fromkeys(family.unknowns(), family.noise_constraint(noise))
        elif len(self._parameters()["observation_var"].shape) == 2:
            found["observation_var"] = Covariance(jnp.diag(noise.start), noise.knee)
        for component, _, names in self._members():
            constraints = component.constraints(scale)
            require(
                sorted(constraints) == sorted(names),
                f"the constraints of {component.name} must be for {sorted(names)}; got "
                f"{sorted(constraints)}",
            )
            found |= {names[own]: x for own, x in constraints.items()}
        return {name: found[name] for name in self.names}

    def _starts(self, scale: Scale) -> list[dict[str, Array]]:
        """The groups of starts that the components suggest, each for some of `names`."""
        groups, learned = [], set(self.names)
        for component, _, names in self._members():
            for group in component.starts(scale) if learned & set(names.values()) else []:
                names = names | {"observation_var": "observation_var"}
                groups.append({names[own]: x for own, x in group.items() if names[own] in learned})
        return [group for group in groups if group]

    def _given(self) -> dict[str, Any]:
        """The values that the user fixed."""
        return self._fixed | dict.fromkeys(self._zeros, 0.0)

    def _held(self) -> dict[str, Any]:
        """All that is not learned: what was fixed, and zeros for unwanted noise and constants."""
        traits, given = [component.traits for component in self._blocks], self._given()
        wishes = {x.wants_noise for x in traits}
        no_noise = False in wishes and True not in wishes and self._observed is None
        zeros = ["observation_var"] if no_noise else []
        # A level or an earlier constant makes a constant redundant. But with one output, there is
        # a constant only if it was asked for.
        if self._outputs is not None:
            free = [k for k, x in self._parameters().items() if x.is_location and k not in given]
            zeros += free if any(x.absorbs_constant for x in traits) else free[1:]
        return dict.fromkeys(zeros, 0.0) | given

    def _checked(self, values: Mapping[str, Numbers]) -> dict[str, Any]:
        """Values of parameters as arrays of their shapes."""
        declared, checked = self._parameters(), {}
        for name, given in values.items():
            options = ", ".join(declared)
            require(name in declared, f"there is no parameter {name}; choose from {options}")
            value, parameter = _as_parameter(name, given), declared[name]
            is_matrix = parameter.is_variance and len(parameter.shape) == 2
            if is_matrix and value.shape in ((), parameter.shape[:1]):
                value = full_covariance(value, parameter.shape[0])
            one_for_all = value.ndim == 0 and (
                parameter.is_variance
                or math.prod(parameter.shape) == 1
                or parameter.unit_power == 1
                or name in self._family.unknowns()
            )
            if value.shape != parameter.shape and not one_for_all:
                raise shape_error(name, value.shape, parameter.shape)
            checked[name] = value + np.zeros(parameter.shape, value.dtype)
            parameter.check(name, checked[name])
        return checked


def _as_parameter(name: str, given: Numbers) -> Any:
    """An array at full precision. A model casts it to its own."""
    return as_array(name, given, float_type(given) if is_traced(given) else np.float64)
