"""Skip the covariance's equations while they would change nothing.

In a model that does not vary with time the covariance converges, until a gap disturbs it. So
does the N of the pass back, while the gains stay the same.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _linalg as la
from .._gaussian.form import Form, Gain
from .._running import Plan

# A relative change of a float64 covariance that is only rounding.
_SETTLED = 1e-14


def _has_changed(plan: Plan, old: Array, new: Array) -> Array:
    """Whether two covariances differ by more than rounding."""
    variances = la.diagonal(new)
    plainly = jnp.any(abs(variances - la.diagonal(old)) > _SETTLED * variances)

    def anywhere() -> Array:
        sd = jnp.sqrt(abs(variances))
        return plainly | jnp.any(abs(new - old) > _SETTLED * la.outer(sd, sd))

    return plan.branch(~plainly, anywhere, lambda: plainly)


def with_steady_state(
    form: Form, plan: Plan, step: Any, narrow: Any, report: Any, first: Any, rows: Any
) -> Any:
    """The filter's loop on whole arrays, with the last gains reused once they have settled."""

    def full(state: Any, now: Any) -> Any:
        after, done = step(state, now)
        after, _ = narrow(after, None)
        old, new = (form.matrix(x.belief.cov) for x in (state, after))
        moving = _has_changed(plan, old, new) | jnp.any(jnp.isnan(now[1]))
        return (after, done.update.gain._replace(link=None), moving), report(done)

    def either(carry: Any, now: Any) -> Any:
        state, gains, moving = carry

        def steady() -> Any:
            after, done = step(state, now, gains)
            after = after._replace(belief=after.belief._replace(cov=state.belief.cov))
            return (after, gains, moving), report(done)

        return plan.branch(moving | jnp.any(jnp.isnan(now[1])), lambda: full(state, now), steady)

    shapes = jax.eval_shape(full, first, jax.tree.map(lambda x: x[0], rows))[0][1]
    gains = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    carry = first, gains, jnp.asarray(True)
    (state, *_), reports, links = plan.over_steps(either, None, carry, rows, form.dtype)
    return state, reports, links


def backwards(plan: Plan, step: Any, first: Any, rows: Any, gains: Gain, dtype: Any) -> Any:
    """The score's loop. If the plan `settles`, what depends on N alone is reused once N has."""

    def plain(carry: Any, now: Any) -> Any:
        carry, (scores, _) = step(carry, now)
        return carry, scores

    if not plan.settles:
        return plan.over_steps(plain, None, first, rows, dtype, backwards=(None,))[:2]

    def full(carry: Any, now: Any) -> Any:
        after, (scores, spread) = step(carry, now)
        return (after, spread, _has_changed(plan, carry[0].N, after[0].N)), scores

    def either(state: Any, now: Any) -> Any:
        (carry, spread, moving), (now, is_new) = state, now

        def steady() -> Any:
            (later, sums), (scores, _) = step(carry, now, spread)
            return ((later._replace(N=carry[0].N), sums), spread, moving), scores

        return plan.branch(moving | is_new, lambda: full(carry, now), steady)

    each = (x.reshape(len(x), -1) for x in (gains.K, gains.precision))
    new = jnp.logical_or(*(jnp.any(x != jnp.roll(x, -1, axis=0), axis=1) for x in each))
    shapes = jax.eval_shape(full, first, jax.tree.map(lambda x: x[0], rows))[0][1]
    state = first, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), jnp.asarray(True)
    (last, *_), scores, _ = plan.over_steps(either, None, state, (rows, new), dtype, (None,))
    return last, scores
