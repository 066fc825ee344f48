"""A `LinearModel` with one output and no observation noise, as the `Matrices` of a component."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._gaussian import Gaussian
from .._inputs import full_covariance, is_traced
from .._statespace import LinearModel
from .._statespace.system import initial_of
from .component import Matrices, Number, PerStep, Rows
from .lists import block_diagonal, side_by_side


def matrices_of(model: LinearModel, unit: Array | None) -> Matrices:
    """A model as the matrices of a component, with y and the states divided by a `unit`."""
    (transition, observation), initial = model._equations(), initial_of(model.prior)
    size = transition.shape[0]

    def scaled(x: Any, power: int) -> Any:
        return x if unit is None or x is None else x / unit**power

    F, Q = transition.matrix, scaled(full_covariance(transition.cov, size), 2)
    per_step = None
    if F.ndim == 3 or Q.ndim == 3:
        xp: Any = jnp if is_traced(F, Q) else np
        steps = min(len(x) for x in (F, Q) if x.ndim == 3)
        F, Q = (
            x[:steps] if x.ndim == 3 else xp.broadcast_to(x, (steps, size, size)) for x in (F, Q)
        )
        per_step = PerStep(F, Q, semidefinite=False)
        F_rows: Rows = (la.known_entries(transition.matrix_pattern) != 0).astype(float).tolist()
        Q_rows: Rows = []
    else:
        F_rows, Q_rows = _rows(F, transition.matrix_pattern), _rows(Q, transition.cov_pattern)

    # A variance that is traced is taken to be finite, so one that is not must not pass unnoticed.
    cov = scaled(initial.cov, 2)
    diffuse = _diffuse_states(model.prior)
    if is_traced(model.prior.cov):
        expected = np.isin(np.arange(size), diffuse)
        cov = la.nan_unless(jnp.all(jnp.isinf(jnp.diagonal(model.prior.cov)) == expected), cov)
    prior = _rows(cov, initial.pattern)
    for i in diffuse:
        prior[i][i] = math.inf

    H, offset = observation.matrix, scaled(transition.offset, 1)
    matrices = Matrices(
        transition=F_rows,
        transition_cov=Q_rows,
        observation=H[:, 0] if H.ndim == 3 else _rows(H, observation.matrix_pattern)[0],
        prior_cov=prior,
        prior_mean=list(scaled(initial.mean, 1)),
        transition_offset=list(offset) if offset is not None and offset.ndim == 1 else offset,
        per_step=per_step,
    )
    return (
        matrices if observation.offset is None else _with_offset(matrices, observation.offset, unit)
    )


def _rows(matrix: Array, pattern: la.Pattern) -> Rows:
    """A matrix as lists, with Python numbers for the entries that are known."""
    return [
        [matrix[i, j] if known is None else float(known) for j, known in enumerate(row)]
        for i, row in enumerate(pattern)
    ]


def _diffuse_states(prior: Gaussian) -> tuple[int, ...]:
    """The states that are known, while tracing, to have an infinite variance."""
    if not is_traced(prior.cov):
        variances = np.diagonal(prior.cov)
    elif prior._known is None or prior._known.pattern is None:
        return ()
    elif prior._known.diffuse_states is not None:
        return prior._known.diffuse_states
    else:
        variances = np.diagonal(la.known_entries(prior._known.pattern))
    return tuple(np.flatnonzero(np.isinf(variances)).tolist())


def _with_offset(matrices: Matrices, offset: Array, unit: Array | None) -> Matrices:
    """An offset d of the output as one more state, which is always one and whose entry of h is d.

    It is then part of the component when the series is decomposed.
    """
    size, per_step = len(matrices.transition), matrices.per_step
    h, c = matrices.observation, matrices.transition_offset
    xp: Any = jnp if is_traced(matrices, offset) else np
    h = side_by_side([h, offset if offset.ndim == 2 else [offset[0]]])
    if c is not None:
        c = side_by_side([c, [0.0]])
    if per_step is not None:
        F, Q = (xp.pad(x, [(0, 0), (0, 1), (0, 1)]) for x in per_step[:2])
        last = np.diag(np.arange(size + 1) == size).astype(F.dtype)[None]
        per_step = PerStep(F + last, Q, per_step.semidefinite)
    one: Number = 1.0 if unit is None else 1 / unit
    return Matrices(
        transition=block_diagonal([matrices.transition, [[1.0]]]),
        transition_cov=block_diagonal([matrices.transition_cov, [[0.0]]]),
        observation=h,
        prior_cov=block_diagonal([matrices.prior_cov or [], [[0.0]]]),
        prior_mean=[*(matrices.prior_mean or []), one],
        transition_offset=c,
        per_step=per_step,
    )
