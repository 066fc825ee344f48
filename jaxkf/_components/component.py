"""The contract of a component. Sums and fits know a component only through this."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import _running as running
from .._inputs import check_covariance, check_finite, require
from .._linalg import DType, Pattern
from .._optimiser.constraints import Bounded, Constraint, Positive

Values: TypeAlias = Mapping[str, Any]
"""A value for each of a component's parameters. A variance that is fixed at zero is 0.0."""


class Scale(NamedTuple):
    """The sizes to expect, and the data from which to take starts.

    For a component with `outputs`, `var` and `series` have a last axis of those.
    """

    var: Array  # About the variance of a change from one step to the next.
    span: Array  # The steps from the first observation to the last.
    rows: Array  # All the steps of the series. Any further rows of features are zero.
    series: Float[Array, "series T ..."]  # A sample of the panel, in units of √var. Gaps are NaN.
    features: Float[Array, "T k"] | None  # The `known_features` of all the components in the sum.

    def variance(self, most: ArrayLike, least: ArrayLike) -> Positive:
        """A variance that explains the series alone at `most`, and begins to show at `least`.

        Both are multiples of `var`. They are not bounds: they say where a search looks, and need be
        right only to a factor of ten. `most` is about one. `least` is 0.02 for noise that passes,
        and (20 / `span`²)ᵏ for noise that is summed k times on its way to y, as a slope's is twice.
        """
        return Positive(self.var * most, jnp.minimum(self.var * least, self.var * most / 4))

    def between(self, start: float, low: float, high: float) -> Bounded:
        """A parameter without units that lies between two bounds."""
        return Bounded(*(jnp.full_like(self.var, x) for x in (start, low, high)))


@dataclasses.dataclass(frozen=True)
class Parameter:
    """What is known of a parameter before there are any data."""

    shape: tuple[int, ...] = ()
    unit_power: int = 0  # It has the units of y to this power: 2 for a variance, 1 for a mean.
    is_noise: bool = False  # Whether it grows with the noise. A fit finds the size of these first.
    check: Callable[[str, Any], None] = check_finite  # Given a name, it refuses a bad value.
    driven_by: str | None = None  # For a moving average's coefficients, the name of its variance.
    is_location: bool = False  # Whether a constant added to y is added to it, and to nothing else.

    @property
    def is_variance(self) -> bool:
        return self.is_noise and self.unit_power == 2


def check_not_negative(name: str, value: Any) -> None:
    check_finite(name, value)
    require(value >= 0, f"{name} must be zero or more")


def variance(shape: tuple[int, ...] = ()) -> Parameter:
    """A variance in the units of y squared, a vector of them, or a covariance matrix."""
    return Parameter(shape, unit_power=2, is_noise=True, check=check_covariance)


class Matrices(NamedTuple):
    """A component's own model: x' = F x + c + N(0, Q), and it adds h x + d to y.

    Any list may be an array instead. A large matrix that is traced compiles sooner as one array
    `with_pattern`. If F or Q varies with time, both are such arrays, with a first axis of steps.
    """

    transition: Any  # F, as rows.
    transition_cov: Any  # Q, as a list of variances or as rows.
    # h, as a list or as an array with a row for each step. A component with `outputs` gives H
    # `with_pattern`, (m, n) or (steps, m, n).
    observation: Any
    prior_cov: Any = None  # In it `math.inf` is a flat variance. None if all of them are flat.
    prior_mean: Any = None  # None for zeros.
    transition_offset: Any = None  # c, as a list or an array with a row a step; None for zeros.
    # d, as an array (m,) or (steps, m). It becomes the loading of one more state, which is always
    # one and counts in the `size`. So it is a part of the component when a series is decomposed.
    observation_offset: Any = None
    semidefinite: bool = False  # Whether a Q that varies with time is so, and needs no check.
    flat_basis: Pattern | None = None  # See `Known`. Only a `smallest` component needs one.


@dataclasses.dataclass(frozen=True)
class Traits:
    """What a component promises of itself. The defaults promise nothing, and are always right.

    `is_level`, `wants_noise` and `independent_noise` say what sums are allowed and what they learn.
    The others only make a fit quicker, so check one by comparing the fit with and without it.
    """

    # "stationary" if all its states are; "flat" if some are that, and any others are stationary.
    # Gaps before the data then change nothing, so a fit need not look for them.
    prior: Literal["flat", "stationary", "other"] = "other"
    # "good" if its first `size` observations determine its states well, as those of a trend do and
    # those of a slow wave do not. "fair" if the covariance form is accurate for it even so. Unless
    # some component is "poor", a fit may use that form.
    conditioning: Literal["good", "fair", "poor"] = "poor"
    # Whether no parameter enters the flat states' columns of F or h, which give the diffuse gains.
    constant_dynamics: bool = False
    # Whether multiplying its variances multiplies every finite covariance alike. One pass then
    # gives the best size for them. `Components.across` needs this promise.
    homogeneous: bool = False
    absorbs_constant: bool = False  # Whether a constant added to y changes only its flat states.
    is_level: bool = False  # Whether it is the series' level, of which a sum may have only one.
    # A sum learns an `observation_var` unless some component says False here and none says True.
    wants_noise: bool | None = None
    # Whether, with several outputs, that is a variance for each and not a full covariance. Its
    # `starts` may then include one for it.
    independent_noise: bool = False
    starts_suffice: bool = False  # Whether its `starts` beat any search, when it is fitted alone.


class Component(abc.ABC):
    """A block of states that adds something to y. Make a subclass a `record`.

    A subclass has a `name` and a `size`, and defines the three abstract methods. The rest is
    optional. Its fields are arrays, or settings that are declared like ``order: int = static()``.
    If it may appear twice in a sum, start its parameters' names with its own, so that the second
    one's can be numbered.
    """

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What `Components.states` calls it. A plain class attribute will do."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of its states. A plain class attribute will do."""

    @abc.abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """Its parameters, by name."""

    @abc.abstractmethod
    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        """For each parameter a constraint, with a start that suits a series of this scale."""

    @abc.abstractmethod
    def matrices(self, values: Values) -> Matrices:
        """Its model at some values of the parameters."""

    @property
    def traits(self) -> Traits:
        return Traits()

    @property
    def outputs(self) -> int | None:
        """How many it adds to, if it is made for several. Its `Scale` then has a value for each."""
        return None

    def canonical(self, values: Values) -> Values:
        """Changes to some of the values that keep the likelihood, for a fit to report."""
        return {}

    def starts(self, scale: Scale) -> list[dict[str, Array]]:
        """Further starts, if its likelihood has narrow peaks that a search would miss.

        Each is a group of candidates for some of its parameters, along a leading axis. A fit climbs
        from the best of each group.
        """
        return []

    def matrices_in_units(self, values: Values, unit: Array) -> Matrices:
        """Its model for y / unit, as a fit needs it. The values were converted by `unit_power`."""
        return self.matrices(values)

    def in_precision(self, dtype: DType) -> Self:
        return jax.tree.map(lambda x: x.astype(dtype), self)

    def smallest(self) -> Self:
        """A component with the same parameters and likelihood in fewer states, for a fit to use."""
        return self

    # A component that holds data with a row for each step overrides some of these.

    @property
    def rows(self) -> int | None:
        """How many steps its data cover."""
        return None if self.known_features is None else len(self.known_features)

    @property
    def known_features(self) -> Float[Array, "rows size"] | None:
        """h for each step, if that is data. A forecast can then be given more as ``features=``."""
        return None

    def process(self, values: Values, first_state: int) -> Any:
        """What a forecast needs to continue it, given ``times=``. See `MaternProcess`."""
        return None

    def for_fit(self, steps: int, padded_steps: int, dtype: DType) -> "Component":
        """The same component for a series of `steps`, which has been padded."""
        return self

    def centred(self, row: Array) -> Self:
        """The same with its features centred on the first observed `row`, in a sum with a level."""
        return self


def rows_for_fit(name: str, rows: Any, steps: int, padded_steps: int, fill: float | None) -> Any:
    """Data with a row for each step, cut to a series of `steps` and then padded as it is."""
    given = len(rows)
    require(given >= steps, f"{name} must have a row for each of {steps} steps; got {given}")
    return running.padded(running.trimmed(rows, steps), padded_steps, fill=fill)
