"""Many outputs that depend on a few states, as that few outputs (Jungbacker and Koopman, 2015).

Divide each output by its noise's standard deviation. Any orthogonal mix of them then has the same
likelihood, and one such mix leaves all but k of them as pure noise, if H has k columns that matter.
The mix is found for all the steps at once, and the filter takes only those k outputs.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian.gaussian import covariance_pattern
from ..._pytree import changed
from ..equation import Equation
from ..summary import Summary
from ..system import System


def is_possible(system: System) -> bool:
    """Whether the outputs have independent noise, and outnumber the states that they depend on."""
    observation = system.observation
    if not (system.is_linear_gaussian and system.initial.is_finite):
        return False
    if observation.per_step() or system.family.per_step():
        return False
    noise = la.known_entries(observation.cov_pattern)
    independent = np.array_equal(noise != 0, np.eye(system.outputs, dtype=bool))
    return independent and 0 < 2 * len(_columns(system)[0]) <= system.outputs


def _columns(system: System) -> tuple[list[int], list[int]]:
    """The states on which the outputs depend: the random ones, and the constant ones."""
    transition = system.transition
    F, Q = la.known_entries(transition.matrix_pattern), la.known_entries(transition.cov_pattern)
    P, H = map(la.known_entries, (system.initial.pattern, system.observation.matrix_pattern))
    stays = np.all(np.eye(len(F)) == F, axis=1) & (transition.offset is None)
    constant, seen = stays & (np.diagonal(Q) == 0) & (np.diagonal(P) == 0), np.any(H != 0, axis=0)
    return np.flatnonzero(seen & ~constant).tolist(), np.flatnonzero(seen & constant).tolist()


def _least_variances(y: Float[Array, "T m"]) -> Float[Array, " m"]:
    """What stands in for a smaller variance of each output, since one may be learned to be zero.

    It is below the rounding of the output's squared changes, and above that of its values.
    """
    y, eps = jax.lax.stop_gradient(y), np.finfo(y.dtype).eps
    high, low = jnp.nan_to_num(jnp.nanmax(y, axis=0)), jnp.nan_to_num(jnp.nanmin(y, axis=0))
    change = jnp.fmin(jnp.nanmean(abs(jnp.diff(y, axis=0)), axis=0), high - low)
    size = jnp.maximum(high, -low)
    return eps**1.25 * change**2 + (10 * eps * size) ** 2 + la.negligible(y.dtype)


@la.full_precision
def likelihood(
    of_system: Callable[[System, Array], Summary], system: System, y: Float[Array, "T m"]
) -> Summary:
    """``of_system(system, y)``, by way of a system with fewer outputs."""
    (random, constant), observation = _columns(system), system.observation
    H, seen, count = jnp.asarray(observation.matrix), ~jnp.isnan(y), len(random)
    known = jnp.zeros_like(y[0]) if observation.offset is None else observation.offset
    if constant:
        known = known + la.take(H, constant, axis=1) @ la.take(system.initial.mean, constant)
    given, least = la.diagonal(observation.full_cov()), _least_variances(y - known[None])
    variances = la.straight_through(jnp.maximum(given, least), given)
    # The states hide the noise of as many outputs as there are states. In any more, it would show.
    raised = jnp.sum((given < least) & jnp.any(seen, axis=0))
    y, mask = jnp.where(seen, y, 0.0), seen.astype(y.dtype)

    def inner(a: Array, b: Array) -> Float[Array, " T"]:
        """Each step's inner product of two columns, which may be the same at all steps."""
        if a.ndim == 1:
            return mask @ (a * b / variances) if b.ndim == 1 else (mask * b) @ (a / variances)
        return (mask * a * b) @ (1 / variances)

    # Gram-Schmidt on the columns of [H, y - d], which stays accurate beside a tiny variance.
    columns, rows = [H[:, j] for j in random] + [y - known[None]], []
    for done in range(count):
        first, *columns = columns
        length = la.safe_sqrt(inner(first, first))
        inverse = la.inverse_where(length > 0, length)
        amounts = [inner(first, column) * inverse for column in columns]
        rows.append(jnp.stack([0 * length] * done + [length, *amounts], axis=1))
        columns = [
            jnp.atleast_2d(column) - (amount * inverse)[:, None] * jnp.atleast_2d(first)
            for column, amount in zip(columns, amounts, strict=True)
        ]
    triangles, left = jnp.stack(rows, axis=1), inner(columns[0], columns[0])

    places = np.eye(system.states, dtype=y.dtype)[random]
    matrix = jnp.sum(triangles[:, :, :count, None] * places[None, None], axis=2)
    pattern = la.as_pattern(np.where(np.tri(count).T @ places, np.array(None), 0.0))
    few = Equation(
        cov=jnp.ones(count, y.dtype),
        matrix=matrix,
        shape=(count, system.states),
        matrix_pattern=pattern,
        cov_pattern=covariance_pattern(1.0, count),
        is_observation=True,
    )
    smaller = changed(system, observation=few, may_have_gaps=False)
    summary = of_system(smaller, triangles[:, :, count])

    # An output that is missing has become a zero, with a row of zeros in H. Only the count is off.
    counts = jnp.sum(mask, axis=0)
    log_det, squares = counts @ jnp.log(variances), jnp.sum(left)
    more = jnp.sum(counts) - summary.totals.ordinary
    totals = summary.totals._replace(
        log_det=summary.totals.log_det + log_det,
        squares=summary.totals.squares + squares,
        ordinary=jnp.sum(counts),
    )
    value = summary.log_likelihood - (log_det + squares + more * math.log(2 * math.pi)) / 2
    imprecise = summary.imprecise | (raised > count)
    return summary._replace(log_likelihood=value, totals=totals, imprecise=imprecise)
