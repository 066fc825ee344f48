"""The diffuse likelihood for a start that the first few observations barely determine.

The filters spend the first observations on the flat states. When those are slow waves or smooth
features, the gains are then enormous, and derivatives drown in rounding. Here the unknown start
δ is instead a regression over the whole series, y = X δ + noise: one filter whitens y and the
columns of X, and δ is integrated out at the end (de Jong, 1991). The likelihood is the same.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._gaussian import finite_part
from .._statespace import LinearModel
from .._statespace.inference import Terms
from .._status import Status, first_status


@la.full_precision
def augmented_terms(model: LinearModel, flat: np.ndarray, y: Float[Array, "T 1"]) -> Terms:
    """`likelihood_terms` for a model of components, given which of its states are flat."""
    dtype, size, seen = y.dtype, len(flat), ~jnp.isnan(y[:, 0])
    F, q, r = (
        jnp.asarray(x) for x in (model.transition, model.transition_cov, model.observation_cov)
    )
    rows = jnp.broadcast_to(model.observation.reshape(-1, size), (len(y), size))

    # Any finite variance may be added to a flat one. This keeps the first steps regular if r = 0.
    power = jnp.mean(rows**2, axis=0)
    power = la.where(power > 0, power, 1.0)
    spare = jax.lax.stop_gradient(jnp.max(q * power) / power) * flat.astype(dtype)
    cov = finite_part(jnp.asarray(model.prior.cov)) + jnp.diag(spare)
    means = np.eye(size, size + 1, dtype=dtype)[:, np.append(flat, True)]  # for X, then for y
    targets = la.where(seen[:, None], y, 0.0) * np.eye(means.shape[1], dtype=dtype)[-1:]

    def step(
        state: tuple[Array, Array], now: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (means, cov), (row, target, seen) = state, now
        cross = jnp.sum(cov * row[None, :], axis=1)
        var = la.where(seen, jnp.sum(row * cross) + r, 1.0)
        weight = la.where(seen, jax.lax.rsqrt(var), 0.0)
        gain, errors = cross * weight, (target - jnp.sum(means * row[:, None], axis=0)) * weight
        means, cov = means + jnp.outer(gain, errors), F @ (cov - jnp.outer(gain, gain)) @ F.T
        return (F @ means, (cov + cov.T) / 2 + jnp.diag(q)), jnp.append(errors, var)

    reports = jax.lax.scan(step, (jnp.asarray(means), cov), (rows, targets, seen))[1]
    log_det, squares, rank = _regress(reports[:, :-1].T)
    observed = jnp.sum(seen, dtype=dtype)
    log_det += jnp.sum(jnp.log(reports[:, -1]))
    value = -(log_det + squares + observed * math.log(2 * math.pi)) / 2
    valid = jnp.all(q >= 0) & (r >= 0) & jnp.all(jnp.isfinite(rows))
    status = first_status(
        (jnp.any(jnp.isinf(y)), Status.INVALID_DATA),
        (~valid, Status.INVALID_MODEL),
        (~jnp.isfinite(value), Status.NOT_FINITE),
        (rank < int(flat.sum()), Status.UNIDENTIFIED),
    )
    scale = jax.lax.stop_gradient(squares) / (observed - rank)
    return Terms(la.where(valid, value, math.nan), scale, observed - rank, rank, status)


def _regress(columns: Float[Array, "k+1 T"]) -> tuple[Array, Array, Array]:
    """log det XᵀX, the last column's squared residual and the rank of X, by Gram and Schmidt."""
    rounding = jnp.finfo(columns.dtype).eps ** 1.3
    floors = rounding * jnp.sum(jax.lax.stop_gradient(columns) ** 2, axis=1)

    def eliminate(columns: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        products = jnp.sum(columns * columns[j][None, :], axis=1)
        new = products[j] > floors[j]
        square = la.where(new, products[j], 1.0)
        shares = la.where(new, products / square, 0.0)
        return columns - jnp.outer(shares, columns[j]), (jnp.log(square), new)

    order = jnp.arange(len(columns) - 1, dtype=jnp.int32)
    rest, (logs, new) = jax.lax.scan(eliminate, columns, order)
    return jnp.sum(logs), jnp.sum(rest[-1] ** 2), jnp.sum(new, dtype=columns.dtype)
