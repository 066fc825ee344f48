"""A season of known period: as an effect for each of its steps, or as waves."""

import numpy as np

from .._optimiser.constraints import Constraint
from .._pytree import record, static
from .component import Component, Matrices, Parameter, Scale, Traits, Values, variance
from .lists import block_diagonal, companion, rotation, then_zeros


@record
class Seasonal(Component):
    """The states are the latest effects, and the next one makes their sum noise."""

    period: int = static()
    name = "seasonal"
    traits = Traits(prior="flat", conditioning="good", constant_dynamics=True, homogeneous=True)

    @property
    def size(self) -> int:
        return self.period - 1

    def parameters(self) -> dict[str, Parameter]:
        return {"seasonal_var": variance()}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        return {"seasonal_var": scale.variance(most=0.5, least=2 * self.period / scale.span**2)}

    def matrices(self, values: Values) -> Matrices:
        return Matrices(
            transition=companion([-1.0] * self.size),
            transition_cov=then_zeros([values["seasonal_var"]], self.size),
            observation=then_zeros([1.0], self.size),
        )


@record
class Fourier(Component):
    """Each wave is a pair of states that turns by a fixed angle at every step."""

    period: float = static()
    harmonics: int = static()
    name = "fourier"
    # A few observations hardly tell a slow wave from a trend.
    traits = Traits(prior="flat", conditioning="fair", constant_dynamics=True, homogeneous=True)

    @property
    def size(self) -> int:
        # A wave of period two only alternates, so its second state could never be seen.
        return 2 * self.harmonics - (2 * self.harmonics == self.period)

    def parameters(self) -> dict[str, Parameter]:
        return {"fourier_var": variance()}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        return {
            "fourier_var": scale.variance(most=0.3 / self.harmonics**2, least=4 / scale.span**2)
        }

    def matrices(self, values: Values) -> Matrices:
        angles = 2 * np.pi * np.arange(1, self.harmonics + 1) / self.period
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        waves = np.where(np.abs(waves) < 1e-15, 0.0, waves)  # A right angle has exact zeros.
        whole = block_diagonal([rotation(cos, sin) for cos, sin in waves.tolist()])
        return Matrices(
            transition=[row[: self.size] for row in whole[: self.size]],
            transition_cov=[values["fourier_var"]] * self.size,
            observation=([1.0, 0.0] * self.harmonics)[: self.size],
        )
