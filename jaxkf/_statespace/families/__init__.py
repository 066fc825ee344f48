"""The distribution of an observation, given its signal H x + d.

`family` declares what one must provide, and is the Gaussian one. Each other has a file. The rest of
the package asks `family_of` for a model's, and never which kind it got.
"""

from jaxtyping import Array

from .family import Family, Signal
from .student import StudentT

__all__ = ["Family", "Signal", "family_of"]


def family_of(observation_dof: Array | None) -> Family:
    """The family that a model's arguments ask for."""
    return Family() if observation_dof is None else StudentT(observation_dof)
