"""Two sets of states for the process φ(B) (Δ y - μ) = θ(B) ε.

In both, the first states are the recent values of an autoregression z with φ(B) z = ε, and are
stationary. Then come μ, if there is one, and a flat state for each degree of Δ.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import _linalg as la
from .._inputs import as_array
from .autoregression import stationary_cov
from .component import Matrices, Number, Rows
from .lists import block_diagonal, companion, is_exactly, then_zeros, with_pattern
from .polynomials import plus, times


class Integrated(NamedTuple):
    """The process, with its seasonal polynomials multiplied out."""

    ar: list[Number]  # These are the weights of the past, so φ(B) = 1 - ar[0] B - …
    ma: list[Number]  # θ itself, which starts with a one.
    past: list[Number]  # Δ, in the manner of `ar`.
    var: Number
    constant: list[Number]  # It holds μ, or nothing.


def with_past_values(process: Integrated, memory: int) -> Matrices:
    """Δ y = μ + θ(B) z, and the flat states are the values of y that Δ needs."""
    ar, ma, past, var, constant = process
    observation = then_zeros(ma, memory) + [1.0] * len(constant) + past
    transition = _blocks(process, memory, companion(past) if past else [])
    if past:
        transition[-len(past)] = observation
    return _with_prior(process, memory, transition, then_zeros([var], len(transition)), observation)


def compact(process: Integrated, memory: int) -> Matrices:
    """The same with d fewer values of z, for Δ of degree d. The airline model needs 14, not 27.

    Divide θ = φ ψ + Bᵈ ρ, where ψ has d terms. Then Δ y = μ + ψ(B) ε + Bᵈ ρ(B) z. Flat state j is
    all that is known so far of the right side of y = past(B) y + Δ y, for j steps ahead. Each step
    moves those up by one, and adds `past` times this y and ψ times the new noise. The last starts
    as μ + ρ(B) z.
    """
    ar, ma, past, var, constant = process
    psi, rho = [], then_zeros(ma, len(past) + memory)
    for _ in past:
        psi.append(rho[0])
        rho = plus(rho[1:], times(rho[:1], ar))

    finite = memory + len(constant)
    transition = _blocks(process, memory, np.transpose(companion(past)).tolist())
    transition[-1][:finite] = rho + [1.0] * len(constant)
    response = then_zeros([1.0] if memory else [], finite) + psi
    Q = _one_shock(var, response)
    observation = then_zeros([0.0] * finite + [1.0], len(transition))
    # The flat states are these sums of the past values of y.
    basis = tuple(tuple(then_zeros(past[j:], len(past))) for j in range(len(past)))
    return _with_prior(process, memory, transition, Q, observation)._replace(flat_basis=basis)


def _one_shock(var: Number, response: list[Number]) -> la.Sparse | list[Number]:
    """The covariance of states that all respond to one noise."""
    if is_exactly(var, 0):
        return [0.0] * len(response)
    column, moved = (
        as_array("response", response, var.dtype),
        [not is_exactly(x, 0) for x in response],
    )
    known = np.where(np.outer(moved, moved), np.nan, 0.0)
    return with_pattern(var * column[:, None] * column[None], known)


def _blocks(process: Integrated, memory: int, flat: Rows) -> Rows:
    """F, but for what the other states add to the flat ones."""
    stationary = companion(then_zeros(process.ar, memory)) if memory else []
    return block_diagonal([stationary, *[[[1.0]]] * len(process.constant), flat])


def _with_prior(
    process: Integrated, memory: int, F: Rows, Q: la.Sparse | list[Number], h: list[Number]
) -> Matrices:
    ar, _, past, var, constant = process
    blocks = [stationary_cov(ar, var, memory), *[[[0.0]]] * len(constant)]
    return Matrices(
        transition=F,
        transition_cov=Q,
        observation=h,
        prior_cov=block_diagonal(blocks + [[[math.inf]]] * len(past)),
        prior_mean=then_zeros([0.0] * memory + constant, len(F)),
    )
