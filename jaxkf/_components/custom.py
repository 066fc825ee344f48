"""A component that a user's function defines, by returning a `LinearModel` of its states."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian
from .._inputs import check_covariance, check_finite, full_covariance, is_traced, require
from .._optimiser.constraints import Autoregressive, Constraint, Covariance, Positive, Stable
from .._optimiser.space import Space, is_constraint
from .._pytree import changed, record, static
from .._statespace import LinearModel
from .._statespace.builder import Builder, TracedBuild
from .._statespace.model import in_precision, ready
from .._statespace.system import initial_of, known_of
from .autoregression import check_stationary
from .component import Component, Matrices, Parameter, Scale, Values, check_not_negative
from .lists import Rows


@record
class Custom(Component):
    """It promises none of the `Traits`, since it may be anything."""

    params: Any  # The user's pytree, with a constraint for each leaf.
    builder: Builder | None  # A fit traces the user's `build`, and keeps this in its place.
    build: Callable[[Any], LinearModel] | None = static()
    name: str = static(default="")
    size: int = static(default=0)
    noise: tuple[bool, ...] = static(default=())  # Which parameters a fit found to scale the noise.

    @staticmethod
    def of(name: str, build: Callable[[Any], LinearModel], params: Any) -> "Custom":
        """Check the arguments of `components.custom`, by building the model at the starts."""
        require(
            isinstance(name, str) and name.isidentifier(),
            f'name must be a word such as "decay", as parameters are named after it; got {name!r}',
        )
        require(
            callable(build),
            f"build must be a function from params to a LinearModel; got {type(build).__name__}",
        )
        constraints = Space.constrained({} if params is None else params)
        count = len(jax.tree.leaves(constraints, is_leaf=is_constraint))
        custom = Custom(constraints, None, build, name, noise=(False,) * count)
        require(len(custom._constraints()) == count, f"two parameters of {name} have one name")
        starts = {key: constraint.start for key, constraint in custom._constraints().items()}
        model = custom._model(starts)
        return changed(custom, size=model._states + (model.observation_offset is not None))

    def parameters(self) -> dict[str, Parameter]:
        pairs = zip(self._constraints().items(), self.noise, strict=True)
        return {
            name: Parameter(constraint.start.shape, is_noise=noise, check=_check_for(constraint))
            for (name, constraint), noise in pairs
        }

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        """The user's own, but with the noise at a size that suits the series.

        The other components start at that size, and a fit then scales them all together.
        """
        given = self._constraints()
        if not any(self.noise):
            return given

        def with_noise_times(factor: Any) -> dict[str, Constraint]:
            noise = dict(itertools.compress(given.items(), self.noise))
            return given | jax.tree.map(lambda x: x * factor, noise)

        def effect(factor: float) -> Array:
            starts = {name: x.start for name, x in with_noise_times(factor).items()}
            return _variance_added_to_output(self._model(starts))

        # The power is one for variances, and two for standard deviations.
        power = jnp.log(effect(4.0) / effect(1.0)) / math.log(4)
        factor = (scale.var / effect(1.0)) ** (1 / power)
        is_usable = (power > 0.1) & (factor > 0) & (factor < np.inf)
        return with_noise_times(jnp.where(is_usable, factor, 1.0))

    def starts(self, scale: Scale) -> list[dict[str, Array]]:
        """The user's own starts are always tried, as they are."""
        return [{name: jnp.asarray(x.start)[None] for name, x in self._constraints().items()}]

    def matrices(self, values: Values) -> Matrices:
        return _matrices_of(self._model(values), unit=None)

    def matrices_in_units(self, values: Values, unit: Array) -> Matrices:
        # The units of the parameters are unknown, so the matrices are converted instead.
        return _matrices_of(self._model(values), unit)

    def in_precision(self, dtype: la.DType) -> "Custom":
        # A builder's values must keep the types that it was traced with.
        return changed(self, params=jax.tree.map(lambda x: x.astype(dtype), self.params))

    def for_fit(self, steps: int, padded_steps: int, dtype: la.DType) -> "Custom":
        def build(params: Any) -> LinearModel:
            # Rows beyond the data serve forecasts.
            model = in_precision(self._built(params), dtype)._with_rows(0, steps)
            model._check_lengths(steps, f", in the component {self.name}")
            return changed(model, _known=model._structure._replace(dtype=dtype))  # type: ignore[return-value]

        given = list(self._constraints().values())
        example = self._as_params([jax.ShapeDtypeStruct(x.start.shape, dtype) for x in given])
        builder = TracedBuild(build, example, np.empty(0, dtype)).builder(steps, padded_steps)
        noise = builder.noise_only(example, [isinstance(x, Positive | Covariance) for x in given])
        return changed(self.in_precision(dtype), builder=builder, build=None, noise=tuple(noise))

    def _constraints(self) -> dict[str, Constraint]:
        """Each parameter's, by its name: the component's own, followed by its place in `params`."""
        found = {}
        for path, constraint in jax.tree.leaves_with_path(self.params, is_leaf=is_constraint):
            place = jax.tree_util.keystr(path, simple=True, separator="_")
            found[f"{self.name}_{place}" if place else self.name] = constraint
        return found

    def _as_params(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.params, is_leaf=is_constraint), leaves)

    def _model(self, values: Values) -> LinearModel:
        leaves = [values[name] for name in self._constraints()]
        if self.builder is not None:
            return self.builder(self._as_params(leaves))  # type: ignore[return-value]
        # The user's function gets JAX's arrays here too, as it does in a fit.
        with running.eagerly(leaves), jax.numpy_dtype_promotion("standard"):
            model = self._built(self._as_params(list(map(jnp.asarray, leaves))))
        return in_precision(model, leaves[0].dtype) if leaves else model  # type: ignore[return-value]

    def _built(self, params: Any) -> LinearModel:
        assert self.build is not None
        model, what = self.build(params), f"the build of {self.name}"
        require(
            isinstance(model, LinearModel),
            f"{what} must return a LinearModel; got {type(model).__name__}",
        )
        require(model._outputs == 1, f"{what} must have one output; it has {model._outputs}")
        model = ready(model)  # type: ignore[assignment]
        noise_free = np.all(la.known_entries(model._structure.patterns["observation_cov"]) == 0)
        require(
            noise_free and model._family.is_gaussian,
            f"{what} must give observation_cov=0.0 and no observation_dof or family, since the "
            "noise belongs to the whole sum, as observation_var",
        )
        return model


def _check_for(constraint: Constraint) -> Callable[[str, Any], None]:
    if isinstance(constraint, Covariance):
        return check_covariance
    if isinstance(constraint, Autoregressive | Stable):
        return check_stationary
    return check_not_negative if isinstance(constraint, Positive) else check_finite


@la.full_precision
def _variance_added_to_output(model: LinearModel) -> Array:
    """What the noise adds to the output's variance in as many steps as it needs to arrive there."""
    transition, observation = model._equations()
    F, Q = jnp.asarray(transition.matrix), transition.full_cov()
    F, Q = (x if x.ndim == 2 else x[0] for x in (F, Q))
    P = jax.lax.fori_loop(1, len(F), lambda _, P: F @ P @ F.T + Q, Q)
    H = jnp.asarray(observation.matrix).reshape(-1, len(F))
    return jnp.mean(jnp.sum(H @ P * H, axis=1))


def _matrices_of(model: LinearModel, unit: Array | None) -> Matrices:
    """A model as the matrices of a component, with y and the states divided by a `unit`."""
    (transition, observation), initial = model._equations(), initial_of(model.prior)
    size = transition.shape[0]

    def scaled(x: Any, power: int) -> Any:
        return x if unit is None or x is None else x / unit**power

    F, Q = transition.matrix, scaled(full_covariance(transition.cov, size), 2)
    if varying := [x for x in (F, Q) if x.ndim == 3]:
        xp: Any = jnp if is_traced(F, Q) else np
        steps = min(map(len, varying))
        F, Q = (x[:steps] if x.ndim == 3 else xp.broadcast_to(x, (steps, *x.shape)) for x in (F, Q))
    as_part = la.Sparse if varying else _rows

    # A variance that is traced is taken to be finite, so one that is not must not pass unnoticed.
    cov = scaled(initial.cov, 2)
    diffuse = _diffuse_states(model.prior)
    if is_traced(model.prior.cov):
        expected = np.isin(np.arange(size), diffuse)
        cov = la.nan_unless(jnp.all(jnp.isinf(jnp.diagonal(model.prior.cov)) == expected), cov)
    prior = _rows(cov, initial.pattern)
    for i in diffuse:
        prior[i][i] = math.inf

    H, c = observation.matrix, scaled(transition.offset, 1)
    return Matrices(
        transition=as_part(F, transition.matrix_pattern),
        transition_cov=as_part(Q, transition.cov_pattern),
        observation=H[:, 0] if H.ndim == 3 else _rows(H, observation.matrix_pattern)[0],
        prior_cov=prior,
        prior_mean=list(scaled(initial.mean, 1)),
        transition_offset=list(c) if c is not None and c.ndim == 1 else c,
        observation_offset=scaled(observation.offset, 1),
    )


def _rows(matrix: Array, pattern: la.Pattern) -> Rows:
    """A matrix as lists, with Python numbers for the entries that are known."""
    return [
        [matrix[i, j] if known is None else float(known) for j, known in enumerate(row)]
        for i, row in enumerate(pattern)
    ]


def _diffuse_states(prior: Gaussian) -> tuple[int, ...]:
    """The states that are known, while tracing, to have an infinite variance."""
    known = known_of(prior)
    if known.pattern is None and is_traced(prior.cov):
        return ()
    if known.diffuse_states is not None:
        return known.diffuse_states
    return tuple(i for i, row in enumerate(known.pattern or ()) if row[i] == math.inf)
