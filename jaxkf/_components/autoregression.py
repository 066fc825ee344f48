"""Stationary autoregressions, x(t) = A₁ x(t-1) + … + Aₚ x(t-p) + noise, of numbers or of vectors.

Their states are their latest values.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._inputs import as_array, check_finite, is_traced, require
from .._optimiser.constraints import Autoregressive, Centred, Constraint, variances
from .._optimiser.curvature import invert
from .._pytree import record, static
from .._statespace import stationary_prior
from . import starts
from .component import Component, Matrices, Parameter, Scale, Traits, Values, variance
from .lists import Number, Rows, companion, diagonal, then_zeros, with_pattern

_VAR = "vector_autoregression_var"
_COEFFICIENTS = "vector_autoregression_coefficients"
_CONSTANT = "vector_autoregression_constant"

_MAX_UNROLLED_STEPS = 4
# With many outputs, the principal components are near enough to the highest maximum.
_MAX_OUTPUTS_FOR_FURTHER_STARTS = 16
_MIN_NOISE_SHARE_AT_START = 0.02


@record
class Autoregression(Component):
    size: int = static(default=1)
    name = "autoregression"
    traits = Traits(prior="stationary", conditioning="good", homogeneous=True)

    def parameters(self) -> dict[str, Parameter]:
        return {
            "autoregression_var": variance(),
            "autoregression_coefficients": Parameter((self.size,), check=check_stationary),
        }

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        start = jnp.asarray(then_zeros([0.5], self.size), scale.var.dtype)
        return {
            "autoregression_var": scale.variance(most=1.0, least=0.02),
            "autoregression_coefficients": Autoregressive(start),
        }

    def matrices(self, values: Values) -> Matrices:
        coefficients, h = values["autoregression_coefficients"], then_zeros([1.0], self.size)
        return _of_numbers(list(coefficients), values["autoregression_var"], h)


@record
class VectorAutoregression(Component):
    """The process is the outputs less their means."""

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
        coefficients = Parameter((self.order, *square), check=check_stationary)
        constant = {_CONSTANT: Parameter(square[:1], is_location=True)} if self.constant else {}
        return {_VAR: variance(square), _COEFFICIENTS: coefficients, **constant}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        # The coefficients are free. Towards the edge of stationarity the first observations
        # become ever less likely, and beyond it the likelihood is NaN, which a fit steps back from.
        coefficients, var, mean, size = self._estimates(scale)
        units = jnp.outer(jnp.sqrt(la.diagonal(var[0])), 1 / size)
        units = jnp.broadcast_to(units, coefficients[0].shape)
        constant = {_CONSTANT: Centred(mean, size)} if self.constant else {}
        return {_VAR: variances(var[0]), _COEFFICIENTS: Centred(coefficients[0], units), **constant}

    def starts(self, scale: Scale) -> list[dict[str, Array]]:
        coefficients, var, _, _ = self._estimates(scale)
        return [{_COEFFICIENTS: coefficients, _VAR: var}]

    def matrices(self, values: Values) -> Matrices:
        coefficients = values[_COEFFICIENTS]
        H = np.eye(self.outputs, self.outputs * self.order, dtype=coefficients.dtype)
        return _of_vectors(coefficients, values[_VAR], with_pattern(H, H), values.get(_CONSTANT))

    def _estimates(self, scale: Scale) -> tuple[Array, Array, Array, Array]:
        """Two estimates of the coefficients and of the noise, stacked; the means; and the sizes."""
        z, size, mean = starts.standardized(scale, self.constant)
        covariances = starts.cross_covariances(z, self.order)
        both = starts.yule_walker(covariances), starts.least_squares(z, self.order)
        coefficients, var = map(jnp.stack, zip(*both, strict=True))
        ratios, products = jnp.outer(size, 1 / size), jnp.outer(size, size)
        return coefficients * ratios[None, None], var * products[None], mean, size


@record
class Factors(Component):
    """The process is a few factors, on which all the outputs load.

    Any invertible mix of the factors gives the same likelihood. So their noise has the identity as
    its covariance, output i loads on no factor after the i-th, and on that one positively.
    """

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
            found["factors_coefficients"] = Parameter(shape, check=check_stationary)
        if self.constant:
            found["factors_constant"] = Parameter((self.outputs,), is_location=True)
        return found

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        z, size, mean = starts.standardized(scale, self.constant)
        covariances = starts.cross_covariances(z, max(self.order, 1))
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
        z, size, _ = starts.standardized(scale, self.constant)
        covariances = starts.cross_covariances(z, max(self.order, 1))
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
        H = _in_corner(loadings, (self.outputs, self.size - self.constant))
        return _of_vectors(coefficients, np.eye(self.count), H, values.get("factors_constant"))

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
        coefficients, noise = starts.yule_walker(own)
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


def _of_numbers(coefficients: list[Number], var: Number, observation: Any) -> Matrices:
    F = companion(coefficients or [0.0])
    prior_cov = stationary_cov(coefficients, var, len(F))
    return Matrices(F, then_zeros([var], len(F)), observation, prior_cov)


def _of_vectors(coefficients: starts.Coefficients, cov: Any, H: la.Sparse, d: Any) -> Matrices:
    """The model of the outputs H x + d, where x has noise of covariance `cov`."""
    cov = as_array("cov", cov, coefficients.dtype)
    if len(cov) == 1:  # This case has a closed form, which compiles sooner.
        return _of_numbers(list(coefficients[:, 0, 0]), cov[0, 0], H)._replace(observation_offset=d)
    F = with_pattern(_companion(coefficients), _companion(np.full(coefficients.shape, np.nan)))
    Q = _in_corner(cov, F.shape)
    P = with_pattern(stationary_prior(F.value, Q.value).cov, np.full(F.shape, np.nan))
    return Matrices(F, Q, H, P, observation_offset=d)


def _in_corner(matrix: Any, shape: tuple[int, ...]) -> la.Sparse:
    """A matrix in the top left corner of a larger one, whose other entries are known zeros."""
    xp: Any = jnp if is_traced(matrix) else np
    margins = [(0, whole - own) for whole, own in zip(shape, matrix.shape, strict=True)]
    return with_pattern(xp.pad(matrix, margins), np.pad(np.full(matrix.shape, np.nan), margins))


def _companion(coefficients: Any) -> Any:
    xp: Any = jnp if is_traced(coefficients) else np
    order, width, _ = coefficients.shape
    if not order:
        return np.zeros((width, width), coefficients.dtype)
    shift = np.eye((order - 1) * width, order * width, dtype=coefficients.dtype)
    return xp.concatenate([coefficients.swapaxes(0, 1).reshape(width, -1), shift])


def check_stationary(name: str, coefficients: Any) -> None:
    """Refuse concrete numbers or matrices whose process is not stationary."""
    check_finite(name, coefficients)
    if not is_traced(coefficients):
        width = coefficients.shape[-1] if coefficients.ndim > 1 else 1
        roots = np.linalg.eigvals(_companion(np.reshape(coefficients, (-1, width, width))))
        require(abs(roots) < 1, f"{name} are not stationary; use smaller ones")


def stationary_cov(coefficients: list[Number], var: Number, size: int) -> Rows:
    """The covariance of `size` successive values of an autoregression."""
    order, lags = len(coefficients), range(size)
    if not order:
        return diagonal([var] * size)
    xp: Any = jnp if is_traced(coefficients) else np
    dtype = next(x.dtype for x in coefficients if hasattr(x, "dtype"))
    polynomial = as_array("coefficients", [-1.0, *coefficients], dtype)
    zero = np.zeros(1, dtype)

    def lower(both: Any, _: Any) -> tuple[Any, Any]:
        """Durbin and Levinson's recursion, backwards: the best predictor from one value fewer."""
        forward, backward = both
        partial = backward[0]
        share = 1 / ((1 - partial) * (1 + partial))
        following = xp.concatenate([(backward + partial * forward)[1:] * share, zero])
        return ((forward + partial * backward) * share, following), (forward[1:], share)

    def extend(recent: Any, predictor: Any) -> tuple[Any, Any]:
        covariance = xp.sum(predictor * recent)
        return xp.concatenate([covariance[None], recent[:-1]]), covariance

    predictors, shares = _scan(xp, lower, (polynomial, polynomial[::-1]), np.zeros(order, dtype))
    covariances = [var * xp.prod(shares)]
    if size > 1:
        last = xp.broadcast_to(predictors[0], (max(size - 1 - order, 0), order))
        rows = xp.concatenate([predictors[::-1][: size - 1], last])
        covariances += list(covariances[0] * _scan(xp, extend, np.eye(order, dtype=dtype)[0], rows))
    return [[covariances[abs(i - j)] for j in lags] for i in lags]


def _scan(xp: Any, step: Any, carry: Any, xs: Any) -> Any:
    """The outputs of `lax.scan`, which stay in NumPy if that is `xp`."""
    if xp is jnp and len(xs) > _MAX_UNROLLED_STEPS:
        return jax.lax.scan(step, carry, xs)[1]
    outputs = []
    for x in xs:
        carry, output = step(carry, x)
        outputs.append(output)
    return jax.tree.map(lambda *rows: xp.stack(rows), *outputs)
