"""A sum of components, and the linear model that it stands for."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._inputs import (
    Numbers,
    as_array,
    check_covariance,
    check_finite,
    float_type,
    is_traced,
    require,
    shape_error,
    typed_float,
)
from .._optimiser.constraints import stationary
from .._pytree import changed, record, static
from .._statespace import LinearModel
from .._statespace.parts import checked_dof
from .arima import Arima
from .blocks import Level, Regression, Trend
from .model import assembled
from .scale import Scale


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

    _blocks: tuple[Any, ...]
    _fixed: dict[str, Any]
    _zeros: tuple[str, ...] = static(default=())  # variances fixed at zero, which filters skip

    def __add__(self, other: "Components") -> "Components":
        if not isinstance(other, Components):
            return NotImplemented
        total = changed(self, _blocks=self._blocks + other._blocks)
        require(
            sum(isinstance(block, Level | Trend) for block in total._blocks) < 2,
            "components may hold one level or one trend, which has a level of its own; drop one",
        )
        rows = {len(x) for x in jax.tree.leaves(total._blocks)}
        require(
            len(rows) < 2, f"all features and times must have the same rows; got {sorted(rows)}"
        )
        theirs = [name for names in total._names()[len(self._blocks) :] for name in names]
        renamed = dict(zip(other._shapes(), ["observation_var", *theirs], strict=True))
        return total.fix(
            **{renamed.get(name, name): value for name, value in other._given().items()}
        )

    def __repr__(self) -> str:
        held = "".join(f", {name} fixed" for name in self._given())
        return f"<Components {' + '.join(self.states)}{held}>"

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that are to be learned."""
        return tuple(name for name in self._shapes() if name not in self._held())

    @property
    def states(self) -> dict[str, slice]:
        """Where each component lies in the state, as `jaxkf.filter` and `jaxkf.smooth` give it."""
        ends = np.cumsum([block.size for block in self._blocks]).tolist()
        triples = zip(self._labels(), self._blocks, ends, strict=True)
        return {label: slice(end - block.size, end) for label, block, end in triples}

    def fix(self, **values: Numbers) -> "Components":
        """The same components, with some parameters held at given values instead of learned.

        Giving `observation_dof` makes the noise Student-t, as in `jaxkf.LinearModel`.

        >>> jaxkf.components.trend().fix(level_var=0.0).names  # a smooth trend
        ('observation_var', 'slope_var')
        """
        held = self._given()
        if (dof := values.pop("observation_dof", None)) is not None:
            held["observation_dof"] = checked_dof(dof, float_type(dof) if is_traced(dof) else float)
        held |= self._checked(values)
        zeros = [k for k, v in held.items() if is_variance(k) and not (is_traced(v) or np.any(v))]
        fixed = {name: value for name, value in held.items() if name not in zeros}
        return changed(self, _fixed=fixed, _zeros=tuple(sorted(zeros)))

    def model(self, params: Mapping[str, Numbers]) -> LinearModel:
        """The model with a value for each of `names`, such as those of a fit.

        >>> model = jaxkf.components.level().model({"observation_var": 2.0, "level_var": 1.0})
        >>> print(model.transition_cov)
        [1.]
        """
        if not isinstance(params, Mapping) or set(params) != set(self.names):
            given = sorted(params) if isinstance(params, Mapping) else type(params).__name__
            raise ValueError(f"params must be a dict of {', '.join(self.names)}; got {given}")
        return self._model(self._checked(params), self._precision(dict(params)))

    def _model(self, params: dict[str, Any], dtype: Any, unit: Any = None) -> LinearModel:
        """The model in a precision, if one is given, and for y measured in a given unit."""
        working = dtype
        if dtype is None:
            working = float_type() if is_traced(params, self) else np.float64

        def in_units(name: str, x: Any) -> Any:
            x = x.astype(working)
            if unit is None or not (is_variance(name) or name.endswith("_constant")):
                return x
            return x / unit**2 if is_variance(name) else x / unit

        values = {name: np.zeros(self._shapes().get(name, ())).tolist() for name in self._held()}
        values |= {name: in_units(name, x) for name, x in (self._fixed | params).items()}
        blocks = jax.tree.map(lambda x: x.astype(working), self._blocks)
        own = [[values[name] for name in names] for names in self._names()]
        model = assembled(blocks, own, values["observation_var"], dtype)
        dof = checked_dof(values.get("observation_dof"), model.prior.mean.dtype)
        return changed(model, observation_dof=dof)

    def _precision(self, *others: Any) -> np.dtype | None:
        """That of the features and of other arrays, if any has one. Times have no say."""
        return typed_float(others, [x for x in self._blocks if isinstance(x, Regression)])

    def _constraints(self, scale: Scale) -> dict[str, Any]:
        found = [c for block in self._blocks for c in block.constraints(scale)]
        every = dict(zip(self._shapes(), [scale.variance(1.0, 0.02), *found], strict=True))
        return {name: every[name] for name in self.names}

    def _starts(self, scale: Scale) -> list[dict[str, Any]]:
        """The groups of starts that the blocks suggest, each for some of `names`."""
        groups = []
        for block, names in zip(self._blocks, self._names(), strict=True):
            renamed = dict(zip(block.shapes(), names, strict=True))
            if hasattr(block, "starts") and set(names) & set(self.names):
                for group in block.starts(scale):
                    group = {renamed[key]: x for key, x in group.items()}
                    groups.append({name: x for name, x in group.items() if name in self.names})
        return [group for group in groups if group]

    def _given(self) -> dict[str, Any]:
        """The values that the user fixed."""
        return self._fixed | dict.fromkeys(self._zeros, 0.0)

    def _held(self) -> dict[str, Any]:
        """Those, and no noise around an ARIMA unless it was asked for."""
        noisy = [block.noise for block in self._blocks if isinstance(block, Arima)]
        return ({"observation_var": 0.0} if noisy and not any(noisy) else {}) | self._given()

    def _labels(self) -> list[str]:
        seen: Counter[str] = Counter()
        labels = []
        for block in self._blocks:
            seen[block.name] += 1
            labels.append(block.name + (str(seen[block.name]) if seen[block.name] > 1 else ""))
        return labels

    def _names(self) -> list[list[str]]:
        pairs = zip(self._blocks, self._labels(), strict=True)
        return [[key.replace(b.name, label) for key in b.shapes()] for b, label in pairs]

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = {"observation_var": ()}
        for block, names in zip(self._blocks, self._names(), strict=True):
            shapes.update(zip(names, block.shapes().values(), strict=True))
        return shapes

    def _checked(self, values: Mapping[str, Numbers]) -> dict[str, Any]:
        """Values of parameters as arrays of their shapes."""
        shapes, checked = self._shapes(), {}
        for name, given in values.items():
            require(
                name in shapes, f"there is no parameter {name}; choose from {', '.join(shapes)}"
            )
            value = as_array(name, given, float_type(given) if is_traced(given) else np.float64)
            shape = shapes[name]
            if value.shape != shape and (value.ndim or not (is_variance(name) or shape == (1,))):
                raise shape_error(name, value.shape, shape)
            (check_covariance if is_variance(name) else check_finite)(name, value)
            if name.endswith("_period"):
                require(value >= 2, f"{name} must be at least 2 steps")
            if name.endswith("_length"):
                require(value > 0, f"{name} must be above zero")
            if name.endswith(("_coefficients", "_ar")):
                try:
                    stationary(value)
                except ValueError:
                    raise ValueError(f"{name} are not stationary; use smaller ones") from None
            checked[name] = value + np.zeros(shape, value.dtype)
        return checked


def is_variance(name: str) -> bool:
    """Whether a parameter of some components is a variance."""
    return name.endswith("_var")
