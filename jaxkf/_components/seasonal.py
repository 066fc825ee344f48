"""An effect for each season. The states are the latest ones, and the next makes their sum noise."""

from .._optimiser.constraints import Constraint
from .._pytree import record, static
from .component import Component, Matrices, Parameter, Traits, Values, variance
from .lists import companion, then_zeros
from .scale import Scale


@record
class Seasonal(Component):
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
