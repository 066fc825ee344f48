"""A sum of components, and the linear model that it stands for."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._gaussian import Gaussian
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
from .blocks import Level, Regression, Scale, Trend, block_diagonal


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
        rows = {len(block.features) for block in total._blocks if isinstance(block, Regression)}
        require(len(rows) < 2, f"all features must have the same rows; got {sorted(rows)}")
        theirs = [name for names in total._names()[len(self._blocks) :] for name in names]
        renamed = dict(zip(other._shapes(), ["observation_var", *theirs], strict=True))
        return total.fix(**{renamed[name]: value for name, value in other._held().items()})

    def __repr__(self) -> str:
        held = "".join(f", {name} fixed" for name in self._held())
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

        >>> jaxkf.components.trend().fix(level_var=0.0).names  # a smooth trend
        ('observation_var', 'slope_var')
        """
        held = self._held() | self._checked(values)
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
        return self._model(self._checked(params), typed_float(dict(params), self._blocks))

    def _model(self, params: dict[str, Any], dtype: Any, unit: Any = None) -> LinearModel:
        """The model in a precision, if one is given, and with variances in a given unit."""

        def typed(x: Any) -> Any:
            return x if dtype is None else x.astype(dtype)

        values = {name: typed(x) for name, x in (self._fixed | params).items()}
        if unit is not None:
            values = {name: x / unit if is_variance(name) else x for name, x in values.items()}
        values |= {name: np.zeros(self._shapes()[name]).tolist() for name in self._zeros}
        parts = [
            block.matrices(*(values[name] for name in names))
            for block, names in zip(jax.tree.map(typed, self._blocks), self._names(), strict=True)
        ]
        flat = [[[math.inf]]]
        priors = [x for p in parts for x in ([p.prior] if p.prior else flat * len(p.noise))]
        pieces = [
            block_diagonal([part.transition for part in parts]),
            [var for part in parts for var in part.noise],
            _side_by_side([part.observation for part in parts]),
            values["observation_var"],
            block_diagonal(priors),
        ]
        if dtype is None:  # Python numbers, which take the precision of the data
            pieces = jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x).tolist(), pieces)
        F, Q, H, R, prior = pieces
        return LinearModel(F, Q, H, R, prior=Gaussian(0.0, prior))

    def _constraints(self, scale: Scale) -> dict[str, Any]:
        found = [c for block in self._blocks for c in block.constraints(scale)]
        every = dict(zip(self._shapes(), [scale.variance(1.0, 0.02), *found], strict=True))
        return {name: every[name] for name in self.names}

    def _held(self) -> dict[str, Any]:
        return self._fixed | dict.fromkeys(self._zeros, 0.0)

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
            if name.endswith("_coefficients"):
                try:
                    stationary(value)
                except ValueError:
                    raise ValueError(f"{name} are not stationary; use smaller ones") from None
            checked[name] = value + np.zeros(shape, value.dtype)
        return checked


def is_variance(name: str) -> bool:
    """Whether a parameter of some components is a variance."""
    return name.endswith("_var")


def _side_by_side(rows: list[Any]) -> Any:
    """The observation: one row, or one for each step if any block has features."""
    tables = [row for row in rows if not isinstance(row, list)]
    if not tables:
        return [entry for row in rows for entry in row]
    xp, first = jnp if is_traced(tables) else np, tables[0]
    rows = [xp.asarray(row, first.dtype) for row in rows]
    wide = [xp.broadcast_to(row, (len(first), row.shape[-1])) for row in rows]
    return xp.concatenate(wide, axis=1)[:, None, :]
