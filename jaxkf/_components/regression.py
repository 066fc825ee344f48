"""The effect of known features, whose weights are the states."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._optimiser.constraints import Constraint
from .._pytree import changed, record, static
from .component import Component, Matrices, Parameter, Scale, Traits, Values, rows_for_fit, variance


@record
class Regression(Component):
    features: Float[Array, "rows k"]
    drifting: bool = static()
    name = "regression"
    traits = Traits(prior="flat", conditioning="fair", homogeneous=True)

    @property
    def size(self) -> int:
        return self.features.shape[-1]

    def parameters(self) -> dict[str, Parameter]:
        return {"regression_var": variance((self.size,))} if self.drifting else {}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        if not self.drifting:
            return {}
        power = jnp.sum(jnp.square(self.features), axis=0).astype(scale.var.dtype) / scale.rows
        power = la.where(power > 0, power, 1.0)
        return {
            "regression_var": scale.variance(most=0.5 / power, least=10 / scale.span**2 / power)
        }

    def matrices(self, values: Values) -> Matrices:
        return Matrices(
            transition=np.eye(self.size).tolist(),
            transition_cov=list(values.get("regression_var", [0.0] * self.size)),
            observation=self.features,
        )

    @property
    def rows(self) -> int:
        return len(self.features)

    @property
    def known_features(self) -> Float[Array, "rows k"]:
        return self.features

    def for_fit(self, steps: int, padded_steps: int, dtype: la.DType) -> "Regression":
        features = rows_for_fit("features", self.features, steps, padded_steps, fill=0)
        return changed(self, features=features)

    def centred(self, row: Array) -> "Regression":
        """With constant weights, the level takes up any constant in the features."""
        if self.drifting:
            return self
        features = jnp.asarray(self.features)
        return changed(self, features=features - jax.lax.stop_gradient(features[row])[None, :])
