"""A linear stochastic differential equation, seen at discrete times."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import valid_or_nan
from .._inputs import Numbers, as_array, float_type, full_covariance, is_covariance, require
from .._pytree import is_traced
from .model import check_noise, check_part

# An interval may be 2 to this power times as long as the drift's quickest time scale.
_MAX_DOUBLINGS = 120
_INTERVALS_PER_CHUNK = 512  # Chunks bound the memory of reverse mode.


def discretize(drift: Numbers, diffusion_cov: Numbers, dt: Numbers) -> tuple[Array, Array]:
    """The exact F and Q over an interval, for dx = A x dt + dW with Cov(dW) = W dt.

    F = exp(A dt), and Q is the integral of exp(A s) W exp(A s)ᵀ for s from 0 to dt. Both keep
    their digits when dt is tiny or huge and when A is stiff, and can be differentiated in all
    three arguments. Bad values that are traced give NaN.

    Args:
        drift: A; a multiple of the identity (), or (n, n). It need not be stable.
        diffusion_cov: W; (), a diagonal (n,), or (n, n). It may be singular.
        dt: one interval (), or those between T times (T - 1,). Each is zero or more.

    Returns:
        `transition` and `transition_cov` for a `LinearModel`, each (n, n) or (T - 1, n, n).

    >>> F, Q = jaxkf.discretize([[0, 1], [0, 0]], [0, 3], dt=2.0)  # a velocity that wanders
    >>> F.tolist(), Q.round(6).tolist()
    ([[1.0, 2.0], [0.0, 1.0]], [[8.0, 6.0], [6.0, 6.0]])
    """
    dtype = float_type(drift, diffusion_cov, dt)
    A, W = as_array("drift", drift, dtype), as_array("diffusion_cov", diffusion_cov, dtype)
    dt = as_array("dt", dt, dtype)
    size = len(A) if A.ndim else len(W) if W.ndim else 1
    is_square = A.size > 0 and A.shape in ((), (size, size))
    require(is_square, f"drift must have shape () or (n, n); got {A.shape}")
    check_part("drift", A)
    check_noise("diffusion_cov", W, size)
    check_part("dt", dt, (), ("T - 1",))
    require(dt >= 0, "dt holds a negative interval; sort the times, and take their differences")

    count = running.padded_length(dt.size, A, W, dt) if dt.ndim else 1
    rows = running.padded(dt.reshape(-1), count, fill=0.0)
    A, W = full_covariance(A, size), full_covariance(W, size)
    with running.eagerly(A, W, dt):
        F, Q = running.trimmed(_discretize(A, W, rows), dt.size)
        return (F, Q) if dt.ndim else (F[0], Q[0])


def without_underflow(Q: Any) -> Any:
    """Covariances with zeros for the states whose variance has underflowed.

    The covariances beside such a variance are larger, and would contradict it.
    """
    lost = Q.diagonal(0, -2, -1) < 4 * np.finfo(Q.dtype).tiny
    lost = lost[..., :, None] | lost[..., None, :]
    return la.zeroed(lost, Q) if is_traced(Q) else np.where(lost, Q.dtype.type(0), Q)


@running.jit
@la.full_precision
def _discretize(A: Array, W: Array, dt: Float[Array, " steps"]) -> tuple[Array, Array]:
    one = functools.partial(_over, A, la.symmetrized(W), _log_rate(jax.lax.stop_gradient(A)))
    F, Q = running.in_chunks(jax.vmap(one), dt, _INTERVALS_PER_CHUNK, checkpoint=True)
    valid = ((dt >= 0) & is_covariance(W))[:, None, None]
    return valid_or_nan(F, valid), valid_or_nan(without_underflow(Q), valid)


def _log_rate(A: Array) -> Array:
    """log₂ of a bound on the norm of A, in the units of the states that make it least.

    Those units bring every entry down to the largest geometric mean around a closed path.
    """
    links = jnp.log2(abs(A))

    def lengthen(paths: Array, length: Array) -> tuple[Array, Array]:
        longer = jnp.max(paths[:, :, None] + links[None, :, :], axis=1)
        return longer, jnp.max(la.diagonal(paths)) / length

    means = jax.lax.scan(lengthen, links, jnp.arange(1, len(A) + 1, dtype=A.dtype))[1]
    return jnp.max(means) + np.log2(len(A)).item()


def _over(A: Array, W: Array, log_rate: Array, dt: Array) -> tuple[Array, Array]:
    """Taylor's series over a short part of one interval, then doubled until it is whole."""
    eye = np.eye(len(A), dtype=bool)
    doublings = jnp.maximum(jnp.ceil(log_rate + jnp.log2(jax.lax.stop_gradient(dt)) + 2), 0)
    h = dt * jnp.ldexp(jnp.ones_like(dt), -doublings.astype(jnp.int32))

    def add_term(sums: Any, k: Array) -> tuple[Any, None]:  # This is Horner's rule.
        E, Q = sums
        AQ = (A * h) @ Q / (k + 1)
        return (A * h + (A * h) @ E / (k + 1), W * h + (AQ + AQ.T)), None

    # Noise takes up to 2 n - 1 terms to reach a state at all.
    terms = jnp.arange(2 * len(A) + 12, 0, -1, dtype=A.dtype)
    (E, Q), _ = jax.lax.scan(add_term, (A * h, W * h), terms)

    def double(state: Any, needed: Array) -> Any:
        # A slow state's entry of F is too near one to hold its rate, so keep it less one too.
        F, less_one, Q = state
        square, apart = F @ F, jnp.where(eye, 0.0, F)
        less_one = less_one * (2 + less_one) + jnp.sum(apart * apart.T, axis=1)
        near = abs(less_one) < 0.5
        new = (
            jnp.where(eye & near[None, :], 1 + less_one[None, :], square),
            jnp.where(near, less_one, la.diagonal(square) - 1),
            la.symmetrized(Q + F @ Q @ F.T),
        )
        return jax.tree.map(functools.partial(jnp.where, needed), new, state)

    def step(state: Any, k: Array) -> tuple[Any, None]:
        needed = k < doublings
        return jax.lax.cond(running.any_series(needed), double, lambda x, _: x, state, needed), None

    first = E + eye.astype(A.dtype), la.diagonal(E), Q
    steps = jnp.arange(_MAX_DOUBLINGS, dtype=A.dtype)
    (F, _, Q), _ = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), first, steps)
    whole = (doublings <= _MAX_DOUBLINGS) | jnp.all(F == 0)
    return valid_or_nan(F, whole), valid_or_nan(Q, whole)
