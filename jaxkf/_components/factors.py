"""A few factors, which follow a vector autoregression, and on which all the outputs load.

Any invertible mix of the factors gives the same likelihood. So their noise has the identity as its
covariance, output i loads on no factor after the i-th, and its loading on that one is positive.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._optimiser.constraints import Centred, Constraint
from .._optimiser.curvature import invert
from .._pytree import record, static
from . import vector_autoregression as vector_process
from .component import Component, Matrices, Parameter, Scale, Traits, Values

# With many outputs, the principal components are near enough to the highest maximum.
_MAX_OUTPUTS_FOR_FURTHER_STARTS = 16
_MIN_NOISE_SHARE_AT_START = 0.02


@record
class Factors(Component):
    outputs: int = static(default=1)
    count: int = static(default=1)
    order: int = static(default=1)
    constant: bool = static(default=True)

    name = "factors"
    traits = Traits(
        prior="stationary", conditioning="good", independent_noise=True, starts_suffice=True
    )

    @property
    def size(self) -> int:
        return self.count * max(self.order, 1) + self.constant

    def parameters(self) -> dict[str, Parameter]:
        found = {"factors_loadings": Parameter((self.outputs, self.count))}
        if self.order:
            shape = self.order, self.count, self.count
            found["factors_coefficients"] = Parameter(shape, check=vector_process.check_stationary)
        if self.constant:
            found["factors_constant"] = Parameter((self.outputs,), is_location=True)
        return found

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        z, size, mean = vector_process.standardized(scale, self.constant)
        covariances = vector_process.autocovariances(z, max(self.order, 1))
        start = self._start(covariances, size, self._leading(covariances[0]))
        loadings, noise = start["factors_loadings"], jnp.sqrt(start["observation_var"])
        # A unit of zero holds a loading at zero.
        units = noise[:, None] * np.tri(self.outputs, self.count, dtype=size.dtype)
        found: dict[str, Constraint] = {"factors_loadings": Centred(loadings, units)}
        if self.order:
            coefficients = start["factors_coefficients"]
            found["factors_coefficients"] = Centred(coefficients, jnp.full_like(coefficients, 0.5))
        if self.constant:
            found["factors_constant"] = Centred(mean, noise)
        return found

    def starts(self, scale: Scale) -> list[dict[str, Array]]:
        """The principal components; those that persist most; and each output as a factor itself.

        Where the outputs are few, the highest maximum is often one of the last two kinds.
        """
        z, size, _ = vector_process.standardized(scale, self.constant)
        covariances = vector_process.autocovariances(z, max(self.order, 1))
        now, lagged = covariances[:2]
        groups = [self._leading(now)[None]]

        def with_output(unit_vector: Array) -> Array:
            own = jnp.sum(now * unit_vector[None], axis=1)
            others = self._leading(now - jnp.outer(own, own))[:, :-1]
            return jnp.concatenate([unit_vector[:, None], others], axis=1)

        if self.outputs <= _MAX_OUTPUTS_FOR_FURTHER_STARTS:
            groups.append(self._leading(jnp.matmul(lagged, lagged.T, precision="highest"))[None])
            groups.append(jax.vmap(with_output)(jnp.eye(self.outputs, dtype=size.dtype)))
        every = jax.vmap(lambda x: self._start(covariances, size, x))(jnp.concatenate(groups))
        spans = itertools.pairwise(np.cumsum([0, *map(len, groups)]))
        return [{name: x[first:end] for name, x in every.items()} for first, end in spans]

    def matrices(self, values: Values) -> Matrices:
        loadings = values["factors_loadings"]
        none = np.zeros((0, self.count, self.count), loadings.dtype)
        coefficients = values.get("factors_coefficients", none)
        return vector_process.matrices(coefficients, None, loadings, values.get("factors_constant"))

    def canonical(self, values: Values) -> Values:
        """A fit lets the loadings take either sign, lest it be caught on the wrong side of zero."""
        loadings = values["factors_loadings"]
        signs = jnp.where(jnp.diagonal(loadings) < 0, -1.0, jnp.ones(self.count, loadings.dtype))
        found = {"factors_loadings": loadings * signs[None] + 0.0}  # Adding zero turns -0 into 0.
        if self.order and self.count > 1:
            coefficients = jnp.asarray(values["factors_coefficients"], signs.dtype)
            found["factors_coefficients"] = coefficients * jnp.outer(signs, signs)[None]
        return found

    def _leading(self, symmetric: Float[Array, "m m"]) -> Float[Array, "m count"]:
        """The eigenvectors of the largest eigenvalues."""
        return jnp.linalg.eigh(symmetric)[1][:, ::-1][:, : self.count]

    @la.full_precision
    def _start(
        self, covariances: Array, size: Float[Array, " m"], weights: Float[Array, "m count"]
    ) -> dict[str, Array]:
        """The parameters if the factors were these sums of the standardized outputs."""
        own = weights.T @ covariances[: self.order + 1] @ weights
        coefficients, noise = vector_process.yule_walker(own)
        cross = covariances[0] @ weights
        loadings = cross @ invert(own[0], least_share=np.finfo(size.dtype).eps ** 0.5)
        left = jnp.maximum(1 - jnp.sum(loadings * cross, axis=1), _MIN_NOISE_SHARE_AT_START)

        # The factors are mixed so that their noise is white, and then turned to make the zeros.
        root = la.cholesky(noise)
        # Stacking the root under the loadings gives root Q from the QR's triangle alone. A GPU
        # would form Q itself one series at a time.
        both = jnp.concatenate([(loadings @ root)[: self.count], root])
        mix = jnp.linalg.qr(both.T, mode="r").T[self.count :]
        unmix = la.solve(mix, jnp.eye(self.count, dtype=size.dtype))
        found = {
            "factors_loadings": jnp.tril(loadings @ mix) * size[:, None],
            "observation_var": left * size**2,
        }
        return found | ({"factors_coefficients": unmix @ coefficients @ mix} if self.order else {})
