"""A level that wanders: μ' = μ + noise."""

from .._optimiser.constraints import Constraint
from .._pytree import record
from .component import Component, Matrices, Parameter, Traits, Values, variance
from .scale import Scale


@record
class Level(Component):
    name = "level"
    size = 1
    traits = Traits(
        prior="flat",
        conditioning="good",
        constant_dynamics=True,
        homogeneous=True,
        absorbs_constant=True,
        is_level=True,
    )

    def parameters(self) -> dict[str, Parameter]:
        return {"level_var": variance()}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        return {"level_var": scale.variance(most=1.0, least=20 / scale.span**2)}

    def matrices(self, values: Values) -> Matrices:
        return Matrices(transition=[[1.0]], transition_cov=[values["level_var"]], observation=[1.0])
