"""Work out each step's F and Q from its interval of time, in place of reading them from tables.

A small filter mostly waits for its last square root, and can do this meanwhile. Nothing then reads
the model's tables, so XLA never fills them. Only a likelihood gains: its gradient needs them.
"""

import dataclasses
from typing import Any

import jax
from jaxtyping import Array, ArrayLike

from ... import _linalg as la
from ..._gaussian.noise import noise_of
from ..equation import Coefficients
from ..passes import forward
from ..passes.sequential import Sequential
from ..system import System


@dataclasses.dataclass(frozen=True)
class InTheStep(Sequential):
    """The filter on entries, for a system that has a `formula`."""

    def forward_loop(self, system: System, *, for_smoother: bool = False) -> forward.Forward:
        return _Filter(self.form, self.plan, system, for_smoother=for_smoother)


class _Filter(forward.Forward):
    def loop(
        self, first: forward.State, rows: forward.Row, report: forward.Report
    ) -> tuple[forward.State, Any, Any]:
        formula, equation, dtype = self.system.formula, self.system.transition, self.form.dtype
        assert formula is not None
        intervals = formula.intervals()

        def entries(table: Array, pattern: la.Pattern) -> la.Sparse:
            return la.Sparse(la.to_entries(table[0].astype(dtype), pattern), pattern)

        def transition_at(t: ArrayLike) -> Coefficients:
            """That of step t; beyond the last interval, that of the last."""
            F, Q = formula.tables([jax.lax.dynamic_slice_in_dim(x, t, 1) for x in intervals])
            cov = entries(Q, equation.cov_pattern)
            matrix = entries(F, equation.matrix_pattern)
            return Coefficients(matrix=matrix, cov=cov, noise=noise_of(cov, dtype))

        # Each step prepares the transition of the next, so that neither waits for the other.
        def body(carry: tuple[forward.State, Coefficients], row: forward.Row) -> tuple[Any, Any]:
            state, transition = carry
            following = transition_at(row.time.t + 1)
            row = row._replace(transition=transition._replace(offset=row.transition.offset))
            state, step = self.step(state, row, self.update)
            state, _ = self.compress(state)
            return (state, following), report(step)

        rows = rows._replace(transition=Coefficients(offset=rows.transition.offset))
        (last, _), reports, _ = self.plan.over_steps(body, (first, transition_at(0)), rows, dtype)
        return last, reports, None
