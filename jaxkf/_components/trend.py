"""A level that wanders, μ' = μ + noise; and a trend, in which a slope β wanders and is added."""

import dataclasses

from .._optimiser.constraints import Constraint
from .._pytree import record, static
from .component import Component, Matrices, Parameter, Scale, Traits, Values, variance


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


@record
class Trend(Component):
    """μ' = μ + β + noise, and β' = φ β + noise."""

    damped: bool = static()
    name = "trend"
    size = 2

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(Level.traits, constant_dynamics=not self.damped)

    def parameters(self) -> dict[str, Parameter]:
        damping = {"slope_damping": Parameter()} if self.damped else {}
        return {"level_var": variance(), "slope_var": variance(), **damping}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        found = Level().constraints(scale)
        found["slope_var"] = scale.variance(most=0.3, least=(400 / scale.span**2) / scale.span**2)
        if self.damped:
            found["slope_damping"] = scale.between(start=0.9, low=0.5, high=1.0)
        return found

    def matrices(self, values: Values) -> Matrices:
        return Matrices(
            transition=[[1.0, 1.0], [0.0, values.get("slope_damping", 1.0)]],
            transition_cov=[values["level_var"], values["slope_var"]],
            observation=[1.0, 0.0],
        )
