"""The distribution of an observation, given its signal H x + d.

`family` declares what one must provide, and is the Gaussian one. There are two other kinds: noise
that is Gaussian but for a weight, as in `student`; and any `density` of y, as in `binomial`.
"""

from jaxtyping import Array

from .density import Density
from .family import Family, Signal
from .student import StudentT


def family_of(observation_dof: Array | None, family: Family | None = None) -> Family:
    """The family that a model's arguments ask for."""
    return family or (Family() if observation_dof is None else StudentT(observation_dof))
