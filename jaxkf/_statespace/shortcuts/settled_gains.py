"""Skip the covariance's equations while they would change nothing.

In a model that does not vary with time the covariance converges, until a gap disturbs it. So
does the N of the pass back, while the gains stay the same.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ... import _linalg as la
from ..._gaussian import kalman
from ..._gaussian.form import Gain
from ..._running import only_if
from ..passes import forward
from ..passes.backward import Backward, Report, Row, State

# In float64, rounding alone may change a covariance by this share.
_ROUNDING_SHARE = 1e-14
# A state's variance given the others must be this share of its own for a change in it to show.
# A wide prior on a direction that no output sees would hide the ones that they do.
_MIN_CONDITIONAL_SHARE = 1e-4


class _Carry(NamedTuple):
    state: Any
    settled: Any  # What the last whole step found that does not depend on y.
    changing: Bool[Array, ""]


def run_forward(loop: forward.Forward, y: Array, report: forward.Report) -> forward.Result:
    """`Forward.run` for a form whose root is triangularized at every step."""
    form = loop.form

    def whole(carry: _Carry, row: forward.Row) -> tuple[_Carry, Any]:
        state, step = loop.step(carry.state, row)
        state, _ = loop.compress(state)
        old, new = form.matrix(carry.state.belief.cov), form.matrix(state.belief.cov)
        moved = _has_changed(old, new) | jnp.any(jnp.isnan(row.y))
        changing = only_if(~moved, lambda: moved | _may_hide_a_change(new), lambda: moved)
        return _Carry(state, step.update.covariances, changing), report(step)

    def only_mean(carry: _Carry, row: forward.Row) -> tuple[_Carry, Any]:
        update = functools.partial(kalman.update_mean, form, covariances=carry.settled)
        state, step = loop.step(carry.state, row, update)
        # The covariance that this replaces is never computed.
        belief = state.belief._replace(cov=carry.state.belief.cov)
        return carry._replace(state=state._replace(belief=belief)), report(step)

    has_gap = jnp.any(jnp.isnan(y), axis=1)
    last, reports = _scan(whole, only_mean, loop.first_state(), loop.rows(y), has_gap)
    return forward.Result(last.totals, last.belief, reports, None)


def run_backward(
    loop: Backward, last: State, rows: Row, links: None, report: Report
) -> tuple[State, Any]:
    """`Backward.run` for the score, which leaves N as it is while the gains stay the same."""

    def whole(carry: _Carry, row: Row) -> tuple[_Carry, Any]:
        later, step = loop.step(carry.state.later, row)
        terms, kept = report(step)
        # N is held as a matrix, so a change that this misses is lost to rounding in any case.
        changing = _has_changed(carry.state.later.N, later.N)
        return _Carry(carry.state.plus(later, terms), step.outputs, changing), kept

    def only_r(carry: _Carry, row: Row) -> tuple[_Carry, Any]:
        later, step = loop.step(carry.state.later, row)
        # Whatever is replaced here is never computed.
        terms, kept = report(step._replace(outputs=carry.settled._replace(u=step.outputs.u)))
        later = later._replace(N=carry.state.later.N)
        return carry._replace(state=carry.state.plus(later, terms)), kept

    return _scan(whole, only_r, last, rows, _differs_from_next(rows.gain), reverse=True)


def _scan(
    whole: Callable[..., Any],
    partial: Callable[..., Any],
    first: Any,
    rows: Any,
    disturbed: Bool[Array, " T"],
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan` of a `partial` step, or the `whole` one if things are changing or `disturbed`."""

    def body(carry: _Carry, now: tuple[Any, Array]) -> Any:
        both = (functools.partial(step, carry, now[0]) for step in (whole, partial))
        return only_if(carry.changing | now[1], *both)

    start = _Carry(first, None, jnp.asarray(True))
    shapes, _ = jax.eval_shape(whole, start, jax.tree.map(lambda x: x[0], rows))
    start = start._replace(settled=jax.tree.map(jnp.zeros_like, shapes.settled))
    last, reports = jax.lax.scan(body, start, (rows, disturbed), reverse=reverse)
    return last.state, reports


def _has_changed(old: Array, new: Array) -> Bool[Array, ""]:
    """Whether two covariances differ by more than rounding. The variances mostly tell."""
    variances = la.diagonal(new)
    on_diagonal = jnp.any(abs(variances - la.diagonal(old)) > _ROUNDING_SHARE * variances)

    def anywhere() -> Array:
        sd = jnp.sqrt(abs(variances))
        return on_diagonal | jnp.any(abs(new - old) > _ROUNDING_SHARE * jnp.outer(sd, sd))

    return only_if(~on_diagonal, anywhere, lambda: on_diagonal)


def _may_hide_a_change(P: Array) -> Bool[Array, ""]:
    """Whether P is so nearly singular that its entries do not show its narrow directions."""
    return ~jnp.all(la.variances_given_others(P) >= _MIN_CONDITIONAL_SHARE * la.diagonal(P))


def _differs_from_next(gain: Gain) -> Bool[Array, " T"]:
    """For each step, whether its gains differ from those of the step after it."""
    each = (x.reshape(len(x), -1) for x in (gain.K, gain.precision))
    return jnp.logical_or(*(jnp.any(x != jnp.roll(x, -1, axis=0), axis=1) for x in each))
