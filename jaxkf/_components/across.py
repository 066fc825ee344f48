"""A component once for each of several outputs, with noise that is correlated between them.

These are Harvey's (1989) seemingly unrelated time series. The outputs share F and h. Every
covariance of a homogeneous component is linear in its variances, so each variance v is replaced by
a matrix V by putting V ⊗ (that covariance at v = 1) in its place.
The states of one output lie together.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._inputs import as_array, require
from .._optimiser.constraints import Constraint, Covariance
from .._pytree import changed, record, static
from .component import Component, Matrices, Parameter, PerStep, Scale, Traits, Values, variance
from .lists import Number, Rows, as_rows, block_diagonal, is_exactly, with_pattern
from .model import as_lists


@record
class Across(Component):
    component: Component
    outputs: int = static(default=1)

    @property
    def name(self) -> str:
        return self.component.name

    @property
    def size(self) -> int:
        return self.outputs * self.component.size

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(self.component.traits, starts_suffice=False)

    def parameters(self) -> dict[str, Parameter]:
        """A variance becomes a matrix, and a mean a vector. The outputs share the others."""
        found: dict[str, Parameter] = {}
        for name, own in self.component.parameters().items():
            if own.is_variance:
                found |= dict.fromkeys(matrix_names(name, own), variance((self.outputs,) * 2))
            else:
                shape = (self.outputs,) * own.unit_power + own.shape
                found[name] = dataclasses.replace(own, shape=shape, driven_by=None)
        return found

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        def of_output(var: Array, series: Array) -> dict[str, Any]:
            return self.component.constraints(scale._replace(var=var, series=series))

        each = jax.vmap(of_output, (0, 2))(scale.var, scale.series)
        found: dict[str, Constraint] = {}
        for name, own in self.component.parameters().items():
            if own.is_variance:
                starts, knees = (x.reshape(self.outputs, -1).T for x in jax.tree.leaves(each[name]))
                rows = zip(matrix_names(name, own), starts, knees, strict=True)
                found |= {key: Covariance(jnp.diag(start), knee) for key, start, knee in rows}
            else:
                first = jax.tree.map(lambda x: x[0], each[name])
                found[name] = each[name] if own.unit_power else first
        return found

    def matrices(self, values: Values) -> Matrices:
        arrays = [x for x in jax.tree.leaves((values, self)) if hasattr(x, "dtype")]
        dtype = arrays[0].dtype if arrays else np.dtype(float)
        base, size = self._with_only(None, values), self.component.size
        require(base.transition_offset is None, f"across cannot take the offset of {self.name}")
        terms = [  # Each is a covariance V, and the component with only V's variance, at one.
            (values[key], self._with_only(name, values, index))
            for name, own in self.component.parameters().items()
            if own.is_variance
            for index, key in enumerate(matrix_names(name, own))
            if not isinstance(values[key], list)  # A variance that is fixed at zero comes as lists.
        ]

        def prior(own: Matrices) -> Rows:
            return as_rows(own.prior_cov or [math.inf] * size)

        flat = [is_exactly(row[i], math.inf) for i, row in enumerate(prior(base))]
        matrices = Matrices(
            transition=block_diagonal([base.transition] * self.outputs),
            transition_cov=[],
            observation=self._observation(base.observation, dtype),
            prior_cov=self._summed(terms, prior, dtype, flat),
            prior_mean=self._prior_mean(values),
        )
        if base.per_step is None:
            Q = self._summed(terms, lambda x: as_rows(x.transition_cov), dtype, [False] * size)
            return matrices._replace(transition_cov=Q)
        F = _kron(np.eye(self.outputs), base.per_step.transition)
        Qs = (_kron(cov, own.per_step.transition_cov) for cov, own in terms if own.per_step)
        return matrices._replace(per_step=PerStep(F, sum(Qs, 0 * F), semidefinite=False))

    def _with_only(self, name: str | None, values: Values, index: int = 0) -> Matrices:
        """The component with an entry of one variance or mean at one, and all others at zero."""
        own = dict(values)
        for key, parameter in self.component.parameters().items():
            if parameter.unit_power:
                entries = np.eye(1, math.prod(parameter.shape), index) * (key == name)
                own[key] = entries.reshape(parameter.shape).tolist()
        return as_lists(self.component, self.component.matrices(own))

    def _summed(
        self,
        terms: list[tuple[Array, Matrices]],
        part: Callable[[Matrices], Rows],
        dtype: la.DType,
        flat: list[bool],
    ) -> la.Sparse:
        """One of the covariances, as the sum of its terms. The `flat` states stay so."""
        value = known = np.diag(np.where(flat * self.outputs, np.inf, 0.0)).astype(dtype)
        for cov, own in terms:
            rows = [[0.0 if is_exactly(x, math.inf) else x for x in row] for row in part(own)]
            value = value + _kron(cov, as_array(self.name, rows, dtype))
            filled = [[not is_exactly(x, 0) for x in row] for row in rows]
            known = np.where(np.tile(filled, (self.outputs, self.outputs)), np.nan, known)
        return with_pattern(value, known)

    def _prior_mean(self, values: Values) -> list[Number]:
        size = self.component.size
        mean: list[Number] = [0.0] * self.size
        for name, parameter in self.component.parameters().items():
            shares = self._with_only(name, values).prior_mean if parameter.unit_power == 1 else None
            for state, share in enumerate(shares or []):
                for output in range(0 if is_exactly(share, 0) else self.outputs):
                    mean[output * size + state] += share * values[name][output]
        return mean

    def _observation(self, h: Any, dtype: la.DType) -> la.Sparse:
        """H, in which each output has the component's own h for its own states."""
        eye, size = np.eye(self.outputs), self.component.size
        known = np.full(size, np.nan)  # NaN stands for an entry that is not a constant.
        if isinstance(h, list):
            known = la.known_entries(la.pattern_of(h, keep=(0.0, 1.0)))
        known = np.where(np.repeat(eye, size, axis=1), np.tile(known, self.outputs), 0.0)
        return with_pattern(_kron(eye, as_array(self.name, h, dtype)[..., None, :]), known)

    @property
    def rows(self) -> int | None:
        return self.component.rows

    @property
    def known_features(self) -> Float[Array, "rows k"] | None:
        return self.component.known_features

    def for_fit(self, steps: int, padded_steps: int, dtype: la.DType) -> "Across":
        return changed(self, component=self.component.for_fit(steps, padded_steps, dtype))

    def centred(self, row: Array) -> Self:
        return changed(self, component=self.component.centred(row))


def matrix_names(name: str, variances: Parameter) -> list[str]:
    """The names of the matrices that take the place of one variance, or of a vector of them."""
    return [f"{name}_{i + 1}" for i in range(variances.shape[0])] if variances.shape else [name]


def _kron(left: Any, right: Any) -> Any:
    """The Kronecker product. The matrix on the right may have a first axis of steps."""
    *steps, rows, columns = right.shape
    left = left.astype(right.dtype).reshape(*[1] * len(steps), len(left), 1, len(left), 1)
    product = left * right[..., None, :, None, :]
    return product.reshape(*steps, product.shape[-4] * rows, -1)
