"""The distribution to which a stable model converges."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, Known, covariance_pattern, valid_or_nan
from .._inputs import Numbers, full_covariance, is_traced, require, shape_error
from .._precision import widening
from .._pytree import changed
from .linear import LinearModel
from .model import per_step, ready


@widening
def stationary_prior(
    transition: Numbers, transition_cov: Numbers, transition_offset: Numbers = 0.0
) -> Gaussian:
    """The state that x' = F x + c + N(0, Q) leaves unchanged: m = F m + c, P = F P Fᵀ + Q.

    The arguments are the constant forms of those of `LinearModel`. Every eigenvalue of F must
    be less than 1 in modulus; if a traced one is not, the result is NaN.

    >>> print(jaxkf.stationary_prior(0.5, 3.0).cov)
    [[4.]]
    """
    model = LinearModel(transition, transition_cov, 1, 1, transition_offset=transition_offset)
    equation, _ = ready(model)._equations()
    for name, part in per_step(model).items():
        raise shape_error(name, part.shape, part.shape[1:])
    F, Q, c = equation.matrix, full_covariance(equation.cov, equation.shape[0]), equation.offset
    if not is_traced(F):
        radius = np.abs(np.linalg.eigvals(F)).max()  # type: ignore[arg-type]
        require(
            radius < 1 - np.finfo(Q.dtype).eps * len(Q),
            f"transition has an eigenvalue of modulus {radius:.6g}, so the model has no "
            "stationary state; give those states an infinite prior variance instead",
        )
    with running.eagerly(F, Q, c):
        mean, cov = _solve(F, Q, c)
    known = Known(model._structure.dtype, covariance_pattern(cov, len(Q)), diffuse_states=())
    return changed(Gaussian(mean, cov), _known=known)


@running.jit
@la.full_precision
def _solve(F: Array, Q: Array, c: Array) -> tuple[Array, Array]:
    """Solve the two equations. Their derivatives are solutions of the same equations."""

    # JAX cannot differentiate a solve in only some leaves of its right side, so that is one array.
    def left_side(x: Array) -> Array:
        return x - _joined(F @ x[0], F @ x[1:] @ F.T)

    both, power = jax.lax.custom_linear_solve(
        left_side,
        _joined(c, Q),
        solve=lambda _, given: _summed(F, given[0], given[1:]),
        transpose_solve=lambda _, given: _summed(F.T, given[0], given[1:]),
        has_aux=True,
    )
    mean, cov = both[0], both[1:]
    converged = jnp.all(jnp.abs(jnp.diagonal(power)) < 1e-6)
    return valid_or_nan(mean, converged), valid_or_nan(la.symmetrized(cov), converged)


def _joined(mean: Array, cov: Array) -> Array:
    return jnp.concatenate([mean[None], cov])


def _summed(F: Array, c: Array, Q: Array) -> tuple[Array, Array]:
    """The sums of Fᵏ c and of Fᵏ Q Fᵏᵀ by doubling (Smith, 1968), and the power of F reached."""

    def unfinished(state: Any) -> Array:
        return (state[0] < np.finfo(F.dtype).nmant + 6) & jnp.any(state[1] != 0)

    def double(state: Any) -> Any:
        count, power, mean, cov = state
        return count + 1, power @ power, mean + power @ mean, cov + power @ cov @ power.T

    _, power, mean, cov = jax.lax.while_loop(unfinished, double, (np.int32(0), F, c, Q))
    return _joined(mean, cov), power
