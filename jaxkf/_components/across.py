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
from .._inputs import as_array
from .._optimiser.constraints import Constraint, Covariance
from .._pytree import changed, record, static
from . import checks
from .component import Component, Matrices, Parameter, PerStep, Rows, Traits, Values, variance
from .lists import as_rows, block_diagonal, is_exactly, with_pattern
from .scale import Scale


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
        return dataclasses.replace(self.component.traits, differences=(), starts_suffice=False)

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
        declared, m, size = self.component.parameters(), self.outputs, self.component.size
        arrays = [x for x in jax.tree.leaves((values, self)) if hasattr(x, "dtype")]
        dtype = arrays[0].dtype if arrays else np.dtype(float)

        def with_one(name: str | None, index: int = 0) -> Matrices:
            """The component with one variance or mean at one, and the others at zero."""
            own = {
                key: (np.eye(1, math.prod(x.shape), index) * (key == name))
                .reshape(x.shape)
                .tolist()
                if x.unit_power
                else values[key]
                for key, x in declared.items()
            }
            return checks.as_lists(self.component, self.component.matrices(own))

        terms = [
            (values[key], with_one(name, index))
            for name, own in declared.items()
            if own.is_variance
            for index, key in enumerate(matrix_names(name, own))
            if not isinstance(values[key], list)  # A list is a variance that is fixed at zero.
        ]
        base = with_one(None)
        flat = [is_exactly(row[i], math.inf) for i, row in enumerate(_prior(base, size))]

        def summed(parts: list[Rows], diagonal: Any = 0.0) -> la.Sparse:
            value = known = np.diag(np.resize(diagonal, self.size)).astype(dtype)
            for (V, _), rows in zip(terms, parts, strict=True):
                rows = [[0.0 if is_exactly(x, math.inf) else x for x in row] for row in rows]
                value = value + _kron(V, as_array(self.name, rows, dtype))
                filled = [[not is_exactly(x, 0) for x in row] for row in rows]
                known = np.where(np.tile(filled, (m, m)), np.nan, known)
            return with_pattern(value, known)

        mean = [0.0] * self.size
        for name in (name for name, x in declared.items() if x.unit_power == 1):
            own = [(i, x) for i in range(m) for x in with_one(name).prior_mean or [0.0] * size]
            mean = [
                a if is_exactly(x, 0) else a + x * values[name][i]
                for a, (i, x) in zip(mean, own, strict=True)
            ]

        h, eye, per_step = (
            as_array(self.name, base.observation, dtype),
            np.eye(m, dtype=dtype),
            None,
        )
        known_h = (
            la.known_entries(la.pattern_of(base.observation, (0.0, 1.0)))
            if h.ndim == 1
            else np.full(size, np.nan)
        )
        if base.per_step is not None:
            F = _kron(eye, base.per_step.transition)
            Qs = (_kron(V, x.per_step.transition_cov) for V, x in terms if x.per_step)
            per_step = PerStep(F, sum(Qs, 0 * F), semidefinite=False)
        return Matrices(
            transition=block_diagonal([base.transition] * m),
            transition_cov=[]
            if per_step
            else summed([as_rows(x.transition_cov) for _, x in terms]),
            observation=with_pattern(
                _kron(eye, h[..., None, :]),
                np.where(np.repeat(eye, size, axis=1), np.tile(known_h, m), 0.0),
            ),
            prior_cov=summed([_prior(x, size) for _, x in terms], np.where(flat, np.inf, 0.0)),
            prior_mean=mean,
            per_step=per_step,
        )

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
    """Those of the matrices that take the place of one variance, or of a vector of them."""
    return [f"{name}_{i + 1}" for i in range(variances.shape[0])] if variances.shape else [name]


def _prior(matrices: Matrices, size: int) -> Rows:
    return as_rows(matrices.prior_cov or [math.inf] * size)


def _kron(left: Any, right: Any) -> Any:
    """The Kronecker product. The matrix on the right may have a first axis of steps."""
    *steps, rows, columns = right.shape
    left = left.astype(right.dtype).reshape(*[1] * len(steps), len(left), 1, len(left), 1)
    product = left * right[..., None, :, None, :]
    return product.reshape(*steps, product.shape[-4] * rows, -1)
