"""The exact diffuse filter's gains depend on F, H and the gaps, but not on any variance.

So a fit of variances alone can find them once. Each of its passes then has a finite prior, with
no columns for δ. That is accurate only if the first few observations determine δ well.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ... import _linalg as la
from ... import _running as running
from ..._gaussian import diffuse, kalman
from ..._gaussian.diffuse import Basis, DiffuseGain
from ..._gaussian.form import Form
from ..._gaussian.kalman import Belief, Data, Observation, Update
from ..._pytree import changed, record
from ..equation import Equation
from ..families import Family
from ..system import System


@record
class _WithKnownGains(Family):
    """Gaussian noise, whose update is given each step's S∞ and K∞."""

    S: Float[Array, "*T m"]
    K: Float[Array, "*T m n"]
    columns_per_output: ClassVar[int] = 1

    def per_step(self) -> dict[str, Array]:
        return {"S": self.S, "K": self.K}

    def update(
        self, form: Form[Any], prior: Belief, line: Observation, data: Data, equation: Equation
    ) -> tuple[Belief, Update]:
        # Any padding repeats the last row's gains, but is not observed.
        gain = DiffuseGain(jnp.where(data.observed, self.S, 0), self.K, conditioning=None)
        return kalman.update(form, prior, line, data._replace(diffuse_gain=gain))


def applied_to(system: System, gains: Family) -> System:
    """A system with the F and H for which `find` gave these gains, ready for a pass."""
    initial = changed(system.initial, basis=None, diffuse_states=())
    return changed(system, initial=initial, family=gains)


class _Progress(NamedTuple):
    t: Array
    basis: Basis
    S: Float[Array, "T m"]
    K: Float[Array, "T m n"]


@la.full_precision
def find(system: System, y: Float[Array, "T m"]) -> tuple[Family, Bool[Array, ""]]:
    """The gains of a time-invariant system, and whether a state is still diffuse at the end."""
    basis, observed = jnp.asarray(system.initial.basis), ~jnp.isnan(y)
    F = la.Sparse(system.transition.matrix, system.transition.matrix_pattern)
    H = la.Sparse(system.observation.matrix, system.observation.matrix_pattern).dense(y.dtype)
    times = jnp.arange(len(y), dtype=jnp.int32)
    last_observed = jnp.max(jnp.where(jnp.any(observed, axis=1), times, -1))

    def unfinished(now: _Progress) -> Array:
        return running.any_series((now.t <= last_observed) & jnp.any(now.basis != 0))

    def step(now: _Progress) -> _Progress:
        basis, gain = diffuse.update(now.basis, H, observed[now.t])
        basis = diffuse.without_cancellation(F @ basis, jnp.sqrt(F.squared() @ (basis * basis)))
        S, K = (
            jax.lax.dynamic_update_index_in_dim(rows, row, now.t, 0, allow_negative_indices=False)
            for rows, row in ((now.S, gain.S), (now.K, gain.K))
        )
        return _Progress(now.t + 1, basis, S, K)

    S, K = jnp.zeros(y.shape, y.dtype), jnp.zeros((*y.shape, len(basis)), y.dtype)
    done = jax.lax.while_loop(unfinished, step, _Progress(jnp.zeros((), jnp.int32), basis, S, K))
    return _WithKnownGains(done.S, done.K), jnp.any(done.basis != 0)
