"""A stationary autoregression, whose states are its latest values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._inputs import as_array, check_finite, is_traced
from .._optimiser.constraints import Autoregressive, Constraint
from .._optimiser.declaring import stationary
from .._pytree import record, static
from .component import Component, Matrices, Parameter, Scale, Traits, Values, variance
from .lists import Number, Rows, companion, then_zeros

_MAX_UNROLLED_STEPS = 4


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
        var = values["autoregression_var"]
        coefficients = list(values["autoregression_coefficients"])
        return Matrices(
            transition=companion(coefficients),
            transition_cov=then_zeros([var], self.size),
            observation=then_zeros([1.0], self.size),
            prior_cov=stationary_cov(coefficients, var, self.size),
        )


def check_stationary(name: str, coefficients: Any) -> None:
    """Refuse concrete coefficients whose process is not stationary."""
    check_finite(name, coefficients)
    try:
        stationary(coefficients)
    except ValueError:
        raise ValueError(f"{name} are not stationary; use smaller ones") from None


def stationary_cov(coefficients: list[Number], var: Number, size: int) -> Rows:
    """The covariance of `size` successive values of an autoregression."""
    order, lags = len(coefficients), range(size)
    if not order:
        return [[var if i == j else 0.0 for j in lags] for i in lags]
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
