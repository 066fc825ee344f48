"""A component once for each of several outputs, with noise that is correlated between them.

These are Harvey's (1989) seemingly unrelated time series. The outputs share F and h. Every
covariance of a homogeneous component is linear in its variances, so each variance v is replaced by
a matrix V by putting V ⊗ (that covariance at v = 1) in its place.
The states of one output lie together.
"""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._inputs import as_array, require
from .._optimiser.constraints import Constraint, Covariance
from .._pytree import changed, record, static
from .component import Component, Matrices, Parameter, Scale, Traits, Values, variance
from .lists import Number, block_diagonal, is_exactly, with_pattern
from .model import blocks_of, has_steps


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
        base, outputs = self._with_only(None, values), self.outputs
        terms = [  # Each is a covariance V, and the component with only V's variance, at one.
            (values[key], self._with_only(name, values, index))
            for name, own in self.component.parameters().items()
            if own.is_variance
            for index, key in enumerate(matrix_names(name, own))
            if not isinstance(values[key], list)  # A variance that is fixed at zero comes as lists.
        ]

        def summed(name: str) -> la.Sparse:
            """A constant covariance, as the sum of its terms. The flat states stay so."""
            flat = [is_exactly(row[i], math.inf) for i, row in enumerate(getattr(base, name))]
            value = known = np.diag(np.where(flat * outputs, np.inf, 0.0)).astype(dtype)
            for cov, own in terms:
                rows = getattr(own, name)
                rows = [[0.0 if is_exactly(x, math.inf) else x for x in row] for row in rows]
                value = value + _kron(cov, as_array(self.name, rows, dtype))
                filled = [[not is_exactly(x, 0) for x in row] for row in rows]
                known = np.where(np.tile(filled, (outputs, outputs)), np.nan, known)
            return with_pattern(value, known)

        F: Any = base.transition
        if has_steps(F):
            F = self._for_each_output(F.value, F.known)
            Qs = (_kron(cov, own.transition_cov.value) for cov, own in terms)
            Q = with_pattern(sum(Qs, 0 * F.value), np.full(F.shape, np.nan))
        else:
            F, Q = block_diagonal([F] * outputs), summed("transition_cov")
        h = base.observation
        known = np.full(h.shape[1:], np.nan) if has_steps(h) else la.pattern_of(h, keep=(0.0, 1.0))
        H = as_array(self.name, h, dtype)[..., None, :]
        H = self._for_each_output(H, np.array([known], float))
        return Matrices(F, Q, H, summed("prior_cov"), self._prior_mean(values))

    def _with_only(self, name: str | None, values: Values, index: int = 0) -> Matrices:
        """The component with an entry of one variance or mean at one, and all others at zero."""
        own = dict(values)
        for key, parameter in self.component.parameters().items():
            if parameter.unit_power:
                entries = np.eye(1, math.prod(parameter.shape), index) * (key == name)
                own[key] = entries.reshape(parameter.shape).tolist()
        found = self.component.matrices(own)
        has_offset = found.transition_offset is not None or found.observation_offset is not None
        require(not has_offset, f"across cannot take the offset of {self.name}")
        return blocks_of(self.component, found)[0]

    def _prior_mean(self, values: Values) -> list[Number]:
        size = self.component.size
        mean: list[Number] = [0.0] * self.size
        for name, parameter in self.component.parameters().items():
            shares = self._with_only(name, values).prior_mean if parameter.unit_power == 1 else None
            for state, share in enumerate(shares or []):
                for output in range(0 if is_exactly(share, 0) else self.outputs):
                    mean[output * size + state] += share * values[name][output]
        return mean

    def _for_each_output(self, matrix: Array, known: np.ndarray) -> la.Sparse:
        """A matrix of which some entries are `known`, once for each output down a diagonal."""
        eye = np.eye(self.outputs)
        is_own = np.kron(eye, np.ones(known.shape))
        return with_pattern(_kron(eye, matrix), np.where(is_own, np.tile(known, eye.shape), 0.0))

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
