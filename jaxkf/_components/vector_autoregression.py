"""Outputs that are a stationary vector autoregression about their means."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .. import _linalg as la
from .._optimiser.constraints import Centred, Constraint, variances
from .._pytree import record, static
from . import vector_process
from .component import Component, Matrices, Parameter, Traits, Values, variance
from .scale import Scale

_VAR, _COEFFICIENTS, _CONSTANT = (
    f"vector_autoregression_{x}" for x in ("var", "coefficients", "constant")
)


class _Estimates(NamedTuple):
    """Yule and Walker's and those of least squares along a first axis, and the moments."""

    coefficients: Array
    var: Array
    mean: Array
    size: Array


@record
class VectorAutoregression(Component):
    outputs: int = static(default=1)
    order: int = static(default=1)
    constant: bool = static(default=True)

    name = "vector_autoregression"
    traits = Traits(
        prior="stationary",
        conditioning="good",
        homogeneous=True,
        wants_noise=False,
        starts_suffice=True,
    )

    @property
    def size(self) -> int:
        return self.outputs * self.order + self.constant

    def parameters(self) -> dict[str, Parameter]:
        square = self.outputs, self.outputs
        found = {
            _VAR: variance(square),
            _COEFFICIENTS: Parameter((self.order, *square), check=vector_process.check_stationary),
        }
        return found | (
            {_CONSTANT: Parameter(square[:1], is_location=True)} if self.constant else {}
        )

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        # The coefficients are free. Towards the edge of stationarity the first observations
        # become ever less likely, and beyond it the likelihood is NaN, which a fit steps back from.
        coefficients, var, mean, size = self._estimates(scale)
        units = jnp.broadcast_to(
            la.outer(jnp.sqrt(la.diagonal(var[0])), 1 / size), coefficients[0].shape
        )
        found: dict[str, Constraint] = {
            _VAR: variances(var[0]),
            _COEFFICIENTS: Centred(coefficients[0], units),
        }
        if self.constant:
            found[_CONSTANT] = Centred(mean, size)
        return found

    def starts(self, scale: Scale) -> list[dict[str, Array]]:
        found = self._estimates(scale)
        return [{_COEFFICIENTS: found.coefficients, _VAR: found.var}]

    def matrices(self, values: Values) -> Matrices:
        return vector_process.matrices(
            values[_COEFFICIENTS], values[_VAR], loadings=None, constant=values.get(_CONSTANT)
        )

    def _estimates(self, scale: Scale) -> _Estimates:
        z, size, mean = vector_process.standardized(scale, self.constant)
        both = (
            vector_process.yule_walker(vector_process.autocovariances(z, self.order)),
            vector_process.least_squares(z, self.order),
        )
        coefficients, var = map(jnp.stack, zip(*both, strict=True))
        ratios, products = la.outer(size, 1 / size), la.outer(size, size)
        return _Estimates(coefficients * ratios[None, None], var * products[None], mean, size)
