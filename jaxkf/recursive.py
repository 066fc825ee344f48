"""Single steps of recursive estimation, for a `lax.scan` of your own.

Each step maps ``(state, (a, z))`` to ``(state, output)``. An observation is a number with a row
a, or a vector with a matrix; its NaN entries are missing. Bind the other arguments with
`functools.partial`. With the rows at hand and no forgetting, `jaxkf.regress` is much faster.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from . import _linalg as la
from . import _running as running
from ._gaussian import Gaussian, cast, condition, is_valid, precision, size_of, valid_or_nan
from ._gaussian.gaussian import Parts, from_parts, parts_of
from ._gaussian.moments import Moments
from ._inputs import (
    Numbers,
    as_array,
    as_count,
    check_covariance,
    check_observations,
    float_type,
    full_covariance,
    is_covariance,
    is_traced,
    require,
    shape_error,
)
from ._precision import widening
from ._pytree import changed, record
from ._regression.arguments import as_prior, check_known
from ._regression.fold import Fold, Rows, absorb, empty, mixed
from ._regression.posterior import posterior_of
from ._regression.solve import Prior

__all__ = ["RLSState", "co_update", "estimate_gradient", "kalman_step", "rls_init", "rls_step"]


@widening
def kalman_step(
    state: Gaussian, row: tuple[Numbers, Numbers], noise_cov: Numbers = 1.0
) -> tuple[Gaussian, Float[Array, ""]]:
    """The belief about ξ after seeing z = a ξ + N(0, noise_cov), and the log evidence of z.

    With D = noise_cov + a P aᵀ and K = P aᵀ D⁻¹, the mean moves by K (z - a ξ) and P falls by
    K D Kᵀ. The result is that of `jaxkf.condition`.

    >>> rows = jnp.ones((3, 1)), jnp.array([1.0, 2.0, 3.0])
    >>> last, _ = jax.lax.scan(jaxkf.recursive.kalman_step, jaxkf.Gaussian(0.0, 1.0), rows)
    >>> last.mean.round(6).tolist(), last.cov.round(6).tolist()
    ([1.5], [[0.25]])
    """
    a, z, noise_cov = _checked(size_of("state", state), row, noise_cov, precision(state, row))
    return _kalman_step(cast(state, z.dtype), a, z, noise_cov)


@running.jit
@la.full_precision
def _kalman_step(state: Gaussian, a: Array, z: Array, noise_cov: Array) -> tuple[Gaussian, Array]:
    seen, prior = ~jnp.isnan(z)[:, None], parts_of(state)
    # Divided by a root of their noise, the rows are independent and have a noise variance of one.
    rows, noise_sd = _whiten(jnp.concatenate([a, z[:, None]], axis=1), noise_cov, seen)

    def one_row(belief: Any, row: Array) -> tuple[Any, Array]:
        (mean, P, L), a, z = belief, row[:-1], row[-1]
        # Values come from the root L of P, which keeps its digits. Derivatives come from P.
        aL = jax.lax.stop_gradient(a) @ L
        Pa = la.straight_through(L @ aL, P @ a)
        D = la.straight_through(1 + aL @ aL, 1 + a @ Pa)
        K = Pa / D
        error = z - a @ mean
        mean, P = mean + K * error, P - D * jnp.outer(K, K)
        _, L, _ = la.annihilate(jnp.ones((), L.dtype), aL, L)  # This is a root of the new P.
        return (mean, P, L), jnp.log(D) + error * error / D

    def textbook() -> tuple[Gaussian, Array]:
        (mean, P, L), terms = jax.lax.scan(one_row, prior[:3], rows)
        assert L is not None
        L, _ = la.triangularize(L, len(L))
        P = la.symmetrized(la.straight_through(L @ L.T, P))
        constants = jnp.where(seen[:, 0], jnp.log(noise_sd) + math.log(2 * math.pi) / 2, 0)
        untouched = prior.untouched & ~jnp.any(seen)  # Whether nothing has been observed yet.
        return from_parts(Parts(mean, P, L, None, untouched)), -jnp.sum(terms / 2 + constants)

    def general() -> tuple[Gaussian, Array]:
        return condition(state, jnp.where(seen, a, 0), noise_cov, z)

    # D would be infinite under a flat prior, and may be zero for a row without noise.
    is_ordinary = jnp.all(prior.basis == 0) & jnp.all(noise_sd > 0) & jnp.all(jnp.isfinite(rows))
    is_ordinary &= is_valid(state) & is_covariance(noise_cov)
    return jax.lax.cond(running.any_series(~is_ordinary), general, textbook)


@record
class RLSState(Moments):
    """The `mean`, `cov` and `std` of recursive least squares, from `rls_init` or a step.

    A bad value that was traced, and so could not raise, makes them NaN from then on.
    """

    _fold: Fold = dataclasses.field(repr=False)
    _prior: Prior = dataclasses.field(repr=False)
    _prior_information: Float[Array, "n n"] = dataclasses.field(repr=False)

    @property
    def information(self) -> Float[Array, "n n"]:
        """Λ, the inverse of `cov`."""
        root, gram_change = self._fold.root[..., :-1], self._fold.gram_change[..., :-1, :-1]
        gram = jnp.matmul(root.mT, root, precision="highest")
        return self._prior_information + gram + gram_change


@widening
def rls_init(prior: Gaussian) -> RLSState:
    """The state from which `rls_step` and `co_update` start: Λ₀ is the prior's precision.

    >>> jaxkf.recursive.rls_init(jaxkf.Gaussian([0.0, 0.0], [4.0, np.inf])).information.tolist()
    [[0.25, 0.0], [0.0, 0.0]]
    """
    size, dtype = size_of("prior", prior), precision(prior)
    belief = as_prior(None, prior, size, dtype)
    mean, cov = jnp.asarray(prior.mean, dtype), jnp.asarray(prior.cov, dtype)
    fold = jax.tree.map(jnp.asarray, empty(size, dtype))
    return RLSState(mean, cov, fold, changed(belief, mean=None), _information(cov))


@widening
def rls_step(
    state: RLSState,
    row: tuple[Numbers, Numbers],
    noise_cov: Numbers = 1.0,
    forgetting: Numbers = 1.0,
) -> tuple[RLSState, Array]:
    """One step of recursive least squares, and the error z - a ξ of its prediction.

    With R = noise_cov and λ = forgetting,

        Λ' = λ Λ + (1 - λ) Λ₀ + aᵀ R⁻¹ a,        ξ' = ξ + Λ'⁻¹ aᵀ R⁻¹ (z - a ξ).

    Λ is held as a square root. Old rows fade over about 1 / (1 - λ) steps but the prior does
    not, so when the input falls silent the covariance rises to the prior's and no further: it
    cannot wind up. With λ = 1 the result is that of `kalman_step`.

    >>> state = jaxkf.recursive.rls_init(jaxkf.Gaussian(0.0, 1.0))
    >>> state, error = jaxkf.recursive.rls_step(state, ([1.0], 4.0), forgetting=0.99)
    >>> state.mean.round(6).tolist(), state.information.round(6).tolist(), float(error)
    ([2.0], [[2.0]], 4.0)
    """
    require(isinstance(state, RLSState), "state must come from jaxkf.recursive.rls_init")
    require(np.ndim(state.mean) == 1, "state is a batch; map over it with jax.vmap")
    a, z, noise_cov = _checked(len(state.mean), row, noise_cov, state.mean.dtype)
    if not is_traced(noise_cov):
        std = np.sqrt(np.diagonal(noise_cov))
        noisy = np.all(std > 0) and (
            np.linalg.eigvalsh(noise_cov / np.outer(std, std))[0] > la.rounding(z.dtype)
        )
        require(noisy, "noise_cov must be positive definite; kalman_step takes a singular one")
    forgetting = as_array("forgetting", forgetting, z.dtype, ())
    require((forgetting > 0) & (forgetting <= 1), "forgetting must be above 0 and at most 1")
    state, error = _rls_step(state, a, z, noise_cov, forgetting)
    return state, error.reshape(np.shape(row[1]))


@running.jit
@la.full_precision
def _rls_step(
    state: RLSState, a: Array, z: Array, R: Array, forgetting: Array
) -> tuple[RLSState, Array]:
    """A `Fold` holds a triangular U with Uᵀ U = Λ - Λ₀, and one more column for the errors."""
    seen = ~jnp.isnan(z)[:, None]
    a = jnp.where(seen, a, 0)
    error = z - a @ state.mean
    rows, noise_sd = _whiten(jnp.concatenate([a, error[:, None]], axis=1), R, seen)
    valid = is_covariance(R) & jnp.all(noise_sd > 0) & (forgetting > 0) & (forgetting <= 1)

    # U becomes √λ U. The step is measured from the current mean, so the old errors become zero.
    fade = jnp.diag(jnp.append(jnp.sqrt(forgetting) * jnp.ones_like(state.mean), 0))
    faded = mixed(state._fold, fade)._replace(passes=state._fold.passes * forgetting)
    # The QR of [√λ U, 0] above the new rows gives U'ᵀ U' = λ Uᵀ U + aᵀ R⁻¹ a.
    fold = absorb(faded, Rows(valid_or_nan(rows[:, :-1], valid), rows[:, -1]))
    # Λ' is U'ᵀ U' + Λ₀. The step is Λ'⁻¹ aᵀ R⁻¹ (z - a ξ), and the covariance is Λ'⁻¹.
    step = posterior_of(fold, state._prior, jnp.ones_like(forgetting))
    return changed(state, mean=state.mean + step.mean, cov=step.cov, _fold=fold), error


@widening
def co_update(
    state: RLSState,
    column: tuple[Numbers, Numbers],
    noise_cov: Numbers = 1.0,
    forgetting: Numbers = 1.0,
) -> tuple[RLSState, Array]:
    """The dual of `rls_step`: learn a row γ from ω = γ θ + noise, given ``(θ, ω)``.

    Here Λ' = Λ + θ R⁻¹ θᵀ and γ' Λ' = γ Λ + ω R⁻¹ θᵀ. θ is a column (n,) with a number ω, or m
    columns (n, m) with a row ω (m,). If θ is a small change in the parameters of a black box
    and ω the change in its output, γ is its gradient.

    >>> state = jaxkf.recursive.rls_init(jaxkf.Gaussian([0.0, 0.0], np.inf))
    >>> state, _ = jaxkf.recursive.co_update(state, ([[1.0, 1.0], [0.0, 1.0]], [2.0, 5.0]))
    >>> state.mean.round(6).tolist()
    [2.0, 3.0]
    """
    require(isinstance(column, tuple | list) and len(column) == 2, "column must be a pair (θ, ω)")
    theta = as_array("theta", column[0], float_type(state, column))
    return rls_step(state, (theta.T, column[1]), noise_cov, forgetting)


def estimate_gradient(
    objective: Callable[[Any], Array],
    params: Any,
    key: PRNGKeyArray,
    *,
    samples: int | None = None,
    scale: Numbers = 1e-2,
) -> Any:
    """The gradient of a black box J, from its changes under random increments Δθ.

    `co_update` fits γ Δθ to ΔJ = (J(θ + Δθ) - J(θ - Δθ)) / 2: the finite-difference policy
    gradient. J is never differentiated, so it may jump or be rough.

    Args:
        objective: a JAX function from parameters to a number.
        params: θ, any pytree of floating arrays. The result has the same structure.
        key: the source of the increments.
        samples: how many; at least the number of parameters, and by default four times that.
        scale: the standard deviation of an increment, for all parameters or for each.

    >>> J = lambda theta: theta[0] ** 2 + 3 * theta[1]
    >>> jaxkf.recursive.estimate_gradient(J, jnp.ones(2), jax.random.key(0)).round(6).tolist()
    [2.0, 3.0]
    """
    require(callable(objective), "objective must be a function from params to a number")
    dtype = float_type(params)
    theta, unravel = ravel_pytree(jax.tree.map(lambda x: as_array("params", x, dtype), params))
    size = len(theta)
    require(size > 0, "params must hold at least one number")
    samples = as_count("samples", 4 * size if samples is None else samples, least=size)
    scale = as_array("scale", scale, dtype, (), (size,))
    require((scale > 0) & (scale < np.inf), "scale must be positive and finite")

    def change(step: Array) -> Array:
        rise = jnp.asarray(objective(unravel(theta + step)) - objective(unravel(theta - step)))
        require(rise.ndim == 0, f"objective must return one number; got shape {rise.shape}")
        return rise.astype(dtype) / 2

    steps = jax.random.normal(key, (samples, size), dtype) * scale.reshape(1, -1)
    flat_start = rls_init(Gaussian(np.zeros(size, dtype), np.inf))
    last, _ = _co_fold(flat_start, steps, jax.vmap(change)(steps))
    return unravel(valid_or_nan(last.mean, jnp.isfinite(last.std)))


@running.jit
def _co_fold(start: RLSState, steps: Array, changes: Array) -> tuple[RLSState, Array]:
    return jax.lax.scan(co_update, start, (steps, changes))


def _checked(size: int, row: Any, noise_cov: Numbers, dtype: Any) -> tuple[Any, Any, Any]:
    """A matrix (m, n), its observation (m,) and their noise covariance (m, m)."""
    require(isinstance(row, tuple | list) and len(row) == 2, "row must be a pair (a, z)")
    a, z = as_array("a", row[0], dtype), as_array("z", row[1], dtype, (), ("m",))
    check_observations("z", z)
    if a.shape != (*z.shape, size) and (a.size, z.size) != (size, 1):
        raise shape_error("a", a.shape, (*z.shape, size))
    a, z = a.reshape(-1, size), z.reshape(-1)
    check_known("a", a, z)
    noise_cov = as_array("noise_cov", noise_cov, dtype, (), z.shape, (len(z), len(z)))
    check_covariance("noise_cov", noise_cov)
    return a, z, full_covariance(noise_cov, len(z))


def _whiten(table: Array, cov: Array, seen: Array) -> tuple[Array, Array]:
    """L⁻¹ table, for L Lᵀ the covariance of the rows `seen`, and L's diagonal."""
    eye = jnp.eye(len(cov), dtype=cov.dtype)
    upper = la.cholesky(jnp.where(seen & seen.T, la.symmetrized(cov), eye)[::-1, ::-1])[::-1, ::-1]
    return la.solve_lower(upper.T, jnp.where(seen, table, 0).T).T, la.diagonal(upper)


@running.jit
@la.full_precision
def _information(cov: Array) -> Array:
    root, sd = _whiten(jnp.eye(len(cov), dtype=cov.dtype), cov, ~jnp.isinf(jnp.diag(cov))[:, None])
    return jnp.where(jnp.diag(sd == 0), jnp.inf, root.T @ root)
