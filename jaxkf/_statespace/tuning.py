"""Which style of loop suits a system."""

import math

import numpy as np
from jaxtyping import Array

from .stage import Stage
from .system import System

# Entry by entry is quickest up to about this much arithmetic a step, and slow to compile beyond.
MOST_WORK = {"likelihood": 700, "forecast": 700, "filter": 700, "smooth": 130, "span": 130}
MOST_WORK_FOR_DERIVATIVES = 130
# Work is repeated, rather than kept for each step, once that would take more numbers than this.
MOST_STORED = 2**17
# A flat basis with more entries than this is too costly to carry through every step.
_MOST_CARRIED = 9


def work(system: System) -> float:
    """Roughly the multiplications of a step in the covariance form, entry by entry."""
    outputs, size = system.observation.shape

    def cost(stage: Stage) -> float:
        if stage.function is not None:
            return stage.function.work + size * math.prod(stage.shape)
        return size * sum(x != 0 for row in stage.matrix_pattern for x in row)

    revealing = outputs * (size + outputs) ** 2 / 2
    return 1.5 * cost(system.transition) + cost(system.observation) + revealing


def settles(system: System, y: Array) -> bool:
    """Whether the covariance can converge, in a precision that can tell when it has."""
    constant = all(stage.varying().keys() <= {"offset"} for stage in system.stages)
    return system.is_linear and constant and y.dtype == np.float64


def flat_treatment(system: System, y: Array, task: str, scored: bool, bends: bool) -> str:
    """How to deal with a flat start, if derivatives are `scored`, some of them in F or H.

    "either" is "integrated" or "absent", as the prior turns out to be flat or not.
    """
    basis, states = system.start.basis, system.start.flat_states
    angles = any(stage.angles for stage in system.stages)  # wrapping is not affine
    if basis is None or not system.is_linear or angles or task == "span":
        return "carried"
    if task == "smooth":
        return "integrated" if states and _is_delicate(system) else "carried"
    if task == "likelihood" and _is_delicate(system) and (states or scored):
        return "integrated" if states else "either"
    fits = basis.size > _MOST_CARRIED and y.size * sum(system.observation.shape) <= MOST_STORED
    return "planned" if fits and not bends else "carried"


def _is_delicate(system: System) -> bool:
    """Whether the first observations might barely tell the flat states apart."""
    states = system.start.flat_states
    states = tuple(range(len(system.start.mean))) if states is None else states
    whole = all(
        row[j] is not None for s in system.stages for row in s.matrix_pattern for j in states
    )
    return not whole and len(states) > (1 if "matrix" in system.observation.varying() else 2)
