"""What a family provides if it is a density of y given the signal, with no Gaussian noise in it.

Its methods work entry by entry, on arrays of one shape, once `spread` has given its parameters that
shape too. The filter matches moments (`matching`), and a whole series gets Laplace's approximation
(`_statespace.laplace`). Both need only what is declared here.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ... import _linalg as la
from ..._gaussian import diffuse, kalman
from ..._gaussian.form import Form
from ..._gaussian.kalman import Belief, Data, Observation, Update
from ..._gaussian.moments import Moments
from ..._inputs import check_finite, is_traced, require, shape_error
from ..._optimiser.constraints import Constraint, Positive
from ..._pytree import changed, record
from ..._running import as_written
from ..equation import Equation
from .family import Family, gaussian_update
from .matching import Signals, match_outputs

_SAFE_Y = 0.5  # It replaces a missing value. Every built-in family has a finite density there.
_DRAWS_FOR_QUANTILES = 4096  # A forecast that needs them gets the same draws at every call.

# These are even steps in a standard normal signal, and their shares.
NORMAL_NODES = np.linspace(-7.0, 7.0, 141)
_SHARES = np.exp(-(NORMAL_NODES**2) / 2) / np.sum(np.exp(-(NORMAL_NODES**2) / 2))

# The covariance of two functions is a power series in their signals' correlation (Mehler, 1866).
_POWERS = np.arange(1, 13)
_HERMITE = np.polynomial.hermite_e.hermevander(NORMAL_NODES, _POWERS[-1])[:, 1:]
_PROJECTIONS = _HERMITE.T * _SHARES / np.sqrt([[math.factorial(k)] for k in _POWERS])


class Derivatives(NamedTuple):
    """The slope of a log density in the signal, and minus its curvature."""

    slope: Array
    information: Array


class Observed(NamedTuple):
    """Some observations with their `family`, in which any entry is safe to compute with."""

    family: "Density"
    y: Array
    seen: Bool[Array, "..."]  # Whether y says anything. Elsewhere it is a stand-in.
    impossible: Bool[Array, "..."]  # Whether the family cannot produce the value that was given.


@record
class Density(Family, abc.ABC):
    """A family with at most two parameters: the fields that `size_name` and `noise_name` name.

    Each is an array, or None if a fit is to learn it. Declare any other field as `static`.
    """

    is_gaussian: ClassVar[bool] = False
    values: ClassVar[str] = "whole numbers from zero up"  # What it can produce, for an error.
    is_discrete: ClassVar[bool] = True  # Whether y is a count. If not, override `can_produce`.
    is_log_concave: ClassVar[bool] = True  # If that is not known, it is checked on the data.
    # The parameter, if any, that may vary by step. Where it is zero, y can only be zero.
    size_name: ClassVar[str | None] = None
    # The parameter, if any, that says how noisy y is, and may be learned.
    noise_name: ClassVar[str | None] = None
    # Whether y is zero or more and obeys the identity in `predictive.share_up_to`. A forecast's
    # quantiles are then exact. Otherwise they come from draws.
    has_threshold: ClassVar[bool] = False
    # A step of Newton's that moves no signal further than this is sure to go uphill. That holds if
    # the log density's third derivative is no larger than its second.
    safe_step: ClassVar[float] = 1.5

    # Each family defines these.

    @abc.abstractmethod
    def log_kernel(self, y: Array, signal: Array) -> Array:
        """The terms of the log density that depend on the signal."""

    @abc.abstractmethod
    def log_constant(self, y: Array) -> Array:
        """The terms of the log density that do not depend on the signal."""

    @abc.abstractmethod
    def derivatives(self, y: Array, signal: Array) -> Derivatives: ...

    @abc.abstractmethod
    def peak(self, y: Array) -> Array:
        """The signal under which y is most likely."""

    @abc.abstractmethod
    def mean_and_variance(self, signal: Array) -> tuple[Array, Array]:
        """The mean and the variance of y, given the signal."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        """A value of y for each signal."""

    # A family overrides these where it differs from a count with no upper limit.

    def can_produce(self, y: Any) -> Any:
        """Whether y is in range. It uses operators alone, so that a concrete y stays in NumPy."""
        return (y >= 0) & (y % 1 == 0)

    def check_size(self) -> None:
        """Refuse a concrete exposure, or whatever stands for it, that cannot be one."""
        for name, size in self._sizes().items():
            check_finite(name, size)
            require(size >= 0, f"{name} must be zero or more")

    def most(self) -> ArrayLike:
        """The largest value of y."""
        return np.inf

    def with_more(self, y: Array, events: ArrayLike) -> tuple[Self, Array]:
        """The family and the count, had there been more `events`. Only a count changes.

        Half an event moves a count off the edge of its range, where it has no `peak`.
        """
        return self, y + events if self.is_discrete else y

    def noise_constraint(self, variance: Positive) -> Constraint:
        """The constraint on the noise parameter, given one on a variance that adds as much."""
        return variance

    def expected_information(self, y: Array, signal: Array) -> Array:
        """Fisher's information. The observed one is linear in y, so this is it at y's mean."""
        return self.derivatives(self.mean_and_variance(signal)[0], signal).information

    @la.full_precision
    def predicted(self, signal: Moments) -> Moments:
        """The moments of one step's outputs, given those of their signals, by quadrature."""
        dtype, sd = signal.mean.dtype, signal.std
        nodes = signal.mean[None] + jnp.outer(NORMAL_NODES.astype(dtype), sd)
        means, variances = jax.vmap(self.mean_and_variance)(nodes)
        mean = _SHARES.astype(dtype) @ means
        variance = _SHARES.astype(dtype) @ (variances + (means - mean[None]) ** 2)

        terms = _PROJECTIONS.astype(dtype) @ (means - mean[None])
        scale = la.inverse_where(sd > 0, sd)
        correlation, cov = signal.cov * jnp.outer(scale, scale), jnp.zeros_like(signal.cov)
        for term in terms[::-1] if len(sd) > 1 else ():
            cov = (cov + jnp.outer(term, term)) * correlation
        return Moments(mean, jnp.where(np.eye(len(sd), dtype=bool), variance[None], cov))

    # The rest follows from those.

    @la.full_precision
    def draws(self, signal: Moments) -> Float[Array, "draws m"]:
        """Values of one step's outputs, from their predictive distribution."""
        first, second = jax.random.split(jax.random.key(0))
        shape = _DRAWS_FOR_QUANTILES // 2, len(signal.mean)
        normal = jax.random.normal(first, shape, signal.mean.dtype)
        shifts = jnp.concatenate([normal, -normal]) @ la.cholesky(signal.cov).T
        return self.draw_outputs(second, signal.mean[None] + shifts)

    def start(self, y: Array, seen: Array) -> Array:
        """A finite signal that suits each observation, of one step or with a first axis of time."""
        family, y = self.with_more(y, 0.5)
        return family.peak(y)

    def log_density(self, y: Array, signal: Array) -> Array:
        return self.log_kernel(y, signal) + self.log_constant(y)

    def arrays(self) -> dict[str, Any]:
        """The parameters that have an entry for each observation, or can be given one."""
        return {name: getattr(self, name) for name in (self.size_name, self.noise_name) if name}

    def _sizes(self) -> dict[str, Any]:
        return {name: x for name, x in self.arrays().items() if name == self.size_name}

    def mapped(self, function: Callable[[Any], Any]) -> Self:
        return changed(self, **jax.tree.map(function, self.arrays()))

    def spread(self, shape: tuple[int, ...]) -> Self:
        """The family with its parameters in the shape of some observations."""
        return self.mapped(lambda x: (jnp if is_traced(x) else np).broadcast_to(x, shape))

    def is_empty(self) -> Any:
        """Where the exposure, or whatever stands for it, is zero."""
        return np.False_ if self.size_name is None else getattr(self, self.size_name) == 0

    def is_extreme(self, y: Array) -> Array:
        """Where y is the least or the largest count, which bounds its signal from one side only."""
        return (y == 0) | (y == self.most())

    def with_half_event(self, y: Array, is_flat: Array) -> tuple[Self, Array]:
        """An extreme count leaves a flat signal no distribution, so it is moved in by a half."""
        return self.with_more(y, jnp.where(is_flat & self.is_extreme(y), 0.5, jnp.zeros_like(y)))

    def without_empties(self) -> Self:
        sizes = jax.tree.map(jnp.asarray, self._sizes())
        return changed(self, **{name: jnp.where(x == 0, 1.0, x) for name, x in sizes.items()})

    def is_impossible(self, y: Any) -> Any:
        """For each entry of y, whether it is a value that the family cannot produce."""
        family = self.spread(y.shape)
        return (y == y) & (~family.can_produce(y) | (family.is_empty() & (y != 0)))

    def given(self, y: Array) -> Observed:
        """Observations, which may hold NaN, made ready for the methods above."""
        family, impossible = self.spread(y.shape), self.is_impossible(y)
        seen = jnp.isfinite(y) & ~impossible & ~family.is_empty()
        return Observed(family.without_empties(), jnp.where(seen, y, _SAFE_Y), seen, impossible)

    # These are the methods of every `Family`.

    def for_model(self, outputs: int, dtype: la.DType) -> Self:
        for name, x in self.arrays().items():
            shapes: list[Any] = [(), (outputs,)]
            if name == self.size_name and x.ndim:
                shapes = [(), (len(x),), (len(x), outputs)]
            if x is not None and x.shape not in shapes:
                raise shape_error(name, x.shape, *shapes)
        return self.in_precision(dtype)

    def in_precision(self, dtype: la.DType) -> Self:
        return self.mapped(lambda x: x.astype(dtype))

    def for_loops(self, dtype: la.DType) -> Self:
        for name in self.unknowns():
            raise ValueError(
                f"the family's {name} is None; give it a value, or let jaxkf.fit learn it from a "
                "model or from components. In a function that builds a model, take it from params"
            )
        return changed(self, **{k: x.reshape(len(x), -1) for k, x in self.per_step().items()})

    def unknowns(self) -> tuple[str, ...]:
        return tuple(name for name, x in self.arrays().items() if x is None)

    def per_step(self) -> dict[str, Array]:
        return {name: x for name, x in self._sizes().items() if x.ndim}

    def is_valid(self) -> ArrayLike:
        valid: Any = True
        for x in self.arrays().values():
            valid &= jnp.all(jnp.isfinite(x) & (x >= 0))
        return valid

    def check_observations(self, y: Any) -> None:
        if is_traced(y) or not all(isinstance(x, np.ndarray) for x in self._sizes().values()):
            return
        rows: Any = {k: x[: len(y)].reshape(len(y), -1) for k, x in self.per_step().items()}
        rows |= {self.noise_name: None} if self.noise_name else {}  # It has no say.
        for step, output in np.argwhere(changed(self, **rows).is_impossible(y))[:1]:
            empty = f", and only 0 where its {self.size_name} is 0" if self.size_name else ""
            raise ValueError(
                f"y holds {y[step, output]:g} in row {step}, but this family produces "
                f"{self.values}{empty}; write NaN for a missing value, or choose another family"
            )

    def draw_outputs(self, key: PRNGKeyArray, signal: Array) -> Array:
        family, finite = self.spread(signal.shape), jnp.isfinite(signal)
        # JAX's samplers mix types and ranks.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            y = family.without_empties().draw(key, jnp.where(finite, signal, 0.0))
        return jnp.where(finite, jnp.where(family.is_empty(), 0.0, y.astype(signal.dtype)), np.nan)

    def update(
        self, form: Form[Any], prior: Belief, line: Observation, data: Data, equation: Equation
    ) -> tuple[Belief, Update]:
        mean, cov = kalman.expected(form, prior, line)
        family, y, seen, impossible = self.given(data.y)
        with as_written():
            H, basis = line.matrix.dense(form.dtype), prior.basis
            loadings = None if basis is None else diffuse.exact_product(H, basis)
            sites = match_outputs(family, y, seen, Signals(mean[:, 0], cov, loadings))
        data, noise = data._replace(y=sites.y, observed=sites.informs), jnp.diag(sites.variance)
        correction = jnp.where(jnp.any(impossible), np.nan, jnp.sum(sites.log_factor))
        return gaussian_update(form, prior, line, data, equation, noise, correction)
