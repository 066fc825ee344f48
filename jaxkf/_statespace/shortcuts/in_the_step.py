"""Work out each step's F and Q from its interval of time, in place of reading them from tables.

A small filter mostly waits for its last square root, and can do this meanwhile. Nothing then reads
the model's tables, so XLA never fills them. Only a likelihood gains: its gradient needs them.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ... import _linalg as la
from ... import _running as running
from ..._gaussian.noise import noise_of
from ..._pytree import assemble, changed, record
from ..equation import Coefficients, Equation, Formula
from ..model import Model
from ..passes import forward
from ..system import System, system_of


@record
class FromFormula(Equation):
    """A transition, with the formula that gave its tables."""

    formula: Formula = dataclasses.field(kw_only=True)


def system_with(formula: Formula, model: Model) -> tuple[System, ArrayLike]:
    """`system_of` a model, which finds out whether it is valid without reading its tables."""
    F, Q = _at_shortest_intervals(formula)
    system, valid = system_of(model, transition=F, transition_cov=Q)
    transition = assemble(FromFormula, **vars(system.transition), formula=formula)
    return changed(system, transition=transition), valid


@running.jit
def _at_shortest_intervals(formula: Formula) -> tuple[Array, Array]:
    # If time goes backwards anywhere, or is NaN, it goes backwards here.
    intervals = (jnp.where(x >= 0, x, -1) for x in formula.intervals())
    return formula.tables([jnp.min(x, keepdims=True) for x in intervals])


def run_forward(loop: forward.Forward, y: Array, report: forward.Report) -> forward.Result:
    """`Forward.run` for a system whose transition is `FromFormula`."""
    equation = loop.system.transition
    assert isinstance(equation, FromFormula)
    intervals = equation.formula.intervals()

    def transition_at(t: ArrayLike) -> Coefficients:
        """The transition of step t. Beyond the last interval, that interval is used again."""
        now = [jax.lax.dynamic_slice_in_dim(x, t, 1) for x in intervals]
        F, Q = (x[0].astype(y.dtype) for x in equation.formula.tables(now))
        cov = la.Sparse(Q, equation.cov_pattern)
        return Coefficients(la.Sparse(F, equation.matrix_pattern), cov=cov, noise=noise_of(cov))

    # Each step prepares the transition of the next, so that neither waits for the other.
    def body(carry: tuple[forward.State, Coefficients], row: forward.Row) -> tuple[Any, Any]:
        state, transition = carry
        following = transition_at(row.time.t + 1)
        row = row._replace(transition=transition._replace(offset=row.transition.offset))
        state, step = loop.step(state, row)
        return (loop.compress(state)[0], following), report(step)

    first, rows = (loop.first_state(), transition_at(0)), loop.rows(y)
    rows = rows._replace(transition=Coefficients(offset=rows.transition.offset))
    with running.over_time():
        (last, _), reports = jax.lax.scan(body, first, rows)
    return forward.Result(last.totals, last.belief, reports, None)
