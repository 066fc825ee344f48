"""A Gaussian process with a Matérn kernel, as a chain of first-order filters on white noise.

With n states and time in units of length / √(2 n - 1), state i follows dxᵢ = (xᵢ₊₁ - xᵢ) dt, and
the noise drives the last. The first is the process. For this drift `discretize` has a closed form
in which no terms cancel, and which takes a few operations a step.
"""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._inputs import as_array, check_finite, is_traced, require, shape_error
from .._optimiser.constraints import Constraint, Logarithmic
from .._pytree import changed, record, static
from .._statespace.forecasting import followed_by
from . import starts
from .component import Component, Matrices, Parameter, Scale, Traits, Values, rows_for_fit, variance
from .lists import Number, then_zeros, with_pattern

_MAX_INTERVAL = 800.0  # In the units above. No precision can hold the correlation that is left.
_START_LENGTHS = 12

PerStep = tuple[Float[Array, "steps n n"], Float[Array, "steps n n"]]  # These are F and Q.
Times = Float[Array, "rows 3"]
"""Each time as three numbers that add up to it, and that float32 holds exactly.

A time stamp has more digits than float32, and JAX may round any array to that.
"""


@record
class Matern(Component):
    times: Times
    size: int = static(default=1)  # This is the smoothness plus a half.
    clock: str | None = static(default=None)  # The dtype of times that were dates or durations.
    name = "matern"
    # Close times make its covariance nearly singular.
    traits = Traits(prior="stationary", conditioning="poor", homogeneous=True)

    def parameters(self) -> dict[str, Parameter]:
        return {"matern_var": variance(), "matern_length": Parameter(check=_check_length)}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        power = jnp.maximum(jnp.nanmean(starts.residuals(scale, [], constant=False)[0] ** 2), 1)
        var = scale.variance(most=jnp.where(power > 0, power, 1.0), least=0.02)
        return {"matern_var": var, "matern_length": self._length(scale)}

    def starts(self, scale: Scale) -> list[dict[str, Array]]:
        shares = jnp.linspace(0, 1, _START_LENGTHS, dtype=scale.var.dtype)
        return [{"matern_length": self._length(scale).vary(shares)}]

    def matrices(self, values: Values) -> Matrices:
        var, unknown = values["matern_var"], np.full((self.size, self.size), np.nan)
        F, Q = _discretized(self.size, intervals(self.times), var, values["matern_length"])
        return Matrices(
            transition=with_pattern(F, np.triu(unknown)),
            transition_cov=with_pattern(Q, unknown),
            observation=then_zeros([1.0], self.size),
            prior_cov=[[var * x for x in row] for row in _stationary(self.size).tolist()],
            semidefinite=True,
        )

    @property
    def rows(self) -> int:
        return len(self.times)

    def process(self, values: Values, first_state: int) -> "MaternProcess":
        return MaternProcess(self, values["matern_var"], values["matern_length"], first_state)

    def for_fit(self, steps: int, padded_steps: int, dtype: la.DType) -> "Matern":
        return changed(self, times=rows_for_fit("times", self.times, steps, padded_steps, None))

    def _length(self, scale: Scale) -> Logarithmic:
        gaps = intervals(self.times).astype(scale.var.dtype)
        span = jnp.where(jnp.sum(gaps) > 0, jnp.sum(gaps), 1.0)
        typical = span / jnp.maximum(jnp.sum(gaps > 0, dtype=gaps.dtype), 1)
        return Logarithmic(jnp.sqrt(typical) * jnp.sqrt(span), low=typical / 2, high=2 * span)


def _check_length(name: str, length: Array) -> None:
    check_finite(name, length)
    require(length > 0, f"{name} must be above zero")


@record
class MaternProcess:
    """A Matérn component with its values and its first state, which a forecast can continue."""

    block: Matern
    var: Array
    length: Array
    start: int = static()

    def over(self, intervals: Float[Array, " steps"]) -> PerStep:
        return _discretized(self.block.size, intervals, self.var, self.length)

    def ahead(self, times: Any, rows: int, steps: int, dtype: la.DType) -> PerStep:
        """F and Q from the last of y's `rows` to each of the user's further `times` in turn."""
        known = self.block.times
        new = _on_clock(times, self.block.clock).astype(dtype)
        if len(new) != steps:
            raise shape_error("times", (len(new),), (steps,))
        require(len(known) >= rows, f"y has {rows} rows, but the model has times for {len(known)}")
        gaps = intervals(followed_by(known[rows - 1 : rows], 1, new))
        require(
            gaps >= 0,
            "times must not be before that of y's last row. For earlier ones, give matern all "
            "the times in order and y a NaN at the new ones, and use smooth",
        )
        return self.over(gaps)


def _discretized(size: int, gaps: Float[Array, " steps"], var: Number, length: Number) -> PerStep:
    """F and Q over each interval; NaN where time goes backwards."""
    xp: Any = jnp if is_traced(gaps, var, length) else np
    rate = la.reciprocal(jnp.asarray(length, gaps.dtype)) if xp is jnp else 1 / np.asarray(length)
    x = math.sqrt(2 * size - 1) * gaps * rate
    is_legal = (gaps >= 0) & (length > 0)
    x = xp.where(is_legal, xp.minimum(x, _MAX_INTERVAL), np.nan).astype(gaps.dtype)

    def table(values: list[Array], index: np.ndarray) -> Array:
        """A matrix for each interval whose entries are `values[index]`, or zero if index < 0."""
        # XLA would otherwise work each value out again for every entry.
        values = list(map(la.computed_once, values)) if xp is jnp else values
        each = [xp.where(index[None] == k, x[:, None, None], 0) for k, x in enumerate(values)]
        return functools.reduce(operator.add, each)

    # Q is the stationary covariance times the share of it that arises within the interval.
    decay = _poisson(xp.exp(-x), x, size)
    shares = _poisson_tails(xp, decay[0] * decay[0], 2 * x, 2 * size - 1)[::-1]
    i, j = np.indices((size, size))
    Q = var * _stationary(size).astype(x.dtype)[None] * table(shares, i + j)
    # A state whose variance underflows gets no noise, lest its covariances contradict that.
    least = table(shares, 2 * np.minimum(i, j)) * xp.minimum(var, 1)
    underflows = least < 4 * np.finfo(x.dtype).tiny
    Q = la.zeroed(underflows, Q) if xp is jnp else xp.where(underflows, 0, Q)
    return table(decay, j - i), Q


def _stationary(size: int) -> Float[np.ndarray, "n n"]:
    """The states' covariance when the first has a variance of one."""
    orders = range(size)[::-1]  # A state's impulse response is tᵏ exp(-t) / k! for its k.
    cov = np.array([[math.comb(a + b, a) / 2 ** (a + b) for b in orders] for a in orders])
    return cov / cov[0, 0]


def _poisson(first: Array, x: Array, count: int) -> list[Array]:
    """exp(-x) xᵏ / k! for k below `count`, given the `first` of them."""
    terms = [first]
    for k in range(1, count):
        terms.append(terms[-1] * (x * (1 / k)))
    return terms


def _poisson_tails(xp: Any, first: Array, x: Array, count: int) -> list[Array]:
    """For each of those terms the sum of all later ones, which is an incomplete gamma function."""
    if count == 1:
        return [-xp.expm1(-x)]
    terms, small = _poisson(first, x, count), xp.where(x < 2, x, 0)
    # For a small x the subtraction would cancel, so the next twenty-one terms are added up instead.
    ratios = [1 / math.prod(range(count, count + k + 1)) for k in range(21)]
    series = small * _polynomial(ratios, small)
    tails = [xp.where(x < 2, terms[-1] * series, 1 - sum(terms))]
    tails = [la.computed_once(tails[0])] if xp is jnp else tails
    for term in terms[:0:-1]:
        tails.append(tails[-1] + term)
    return tails[::-1]


def _polynomial(coefficients: list[Any], x: Array) -> Array:
    """Estrin's scheme, whose sums need not wait for each other. The constant term comes first."""
    if len(coefficients) == 1:
        return coefficients[0]
    even, odd = coefficients[::2], coefficients[1::2]
    pairs = [a + b * x for a, b in zip(even, odd, strict=False)]
    return _polynomial(pairs + even[len(odd) :], x * x)


def as_times(given: Any) -> tuple[Times, str | None]:
    """Checked times, and their dtype if they are dates or durations."""
    times = jnp.asarray(given) if is_traced(given) else _concrete(given)
    if times.ndim != 1 or times.size == 0:
        raise shape_error("times", times.shape, ("rows",))
    clock = times.dtype.name if times.dtype.kind in "Mm" else None
    if clock:
        require(~np.isnat(times), "times holds a NaT; every row needs a time")
        times = times.astype(np.int64)
    elif times.dtype.kind not in "iu":
        times = as_array("times", times, jnp.result_type(float) if is_traced(times) else np.float64)
        check_finite("times", times)
    require(times[1:] >= times[:-1], "times must not go backwards; sort them, and y with them")
    return _split(times), clock


def unless_rounded(times: Times, given: Any) -> Times:
    """The times; or NaN if they were traced in float32, and it has lost the digits that part them.

    `jax.jit` and `batch` round their arguments before any check can see them.
    """
    if not is_traced(given) or (given := jnp.asarray(given)).dtype != np.float32:
        return times
    given = jax.lax.stop_gradient(given)
    size, span = jnp.max(abs(given)), given[-1] - given[0]
    is_coarse = np.finfo(np.float32).eps * size * len(given) > 0.01 * span
    is_exact = jnp.all(given % 1 == 0) & (size < 2**24)
    return la.nan_unless(~is_coarse | is_exact | (size < 4 * span + 1024) | (len(given) < 2), times)


def _on_clock(given: Any, clock: str | None) -> Times:
    """Further times, in the units of earlier ones."""
    times, own = as_times(given)
    kinds = [np.dtype(x).kind if x else None for x in (own, clock)]
    require(kinds[0] == kinds[1], f"times must be {clock or 'numbers'}, as those of the model are")
    if own == clock:
        return times
    given = _concrete(given)
    whole = given.astype(clock)
    start = whole.astype(given.dtype)
    rest = (given - start).astype(np.int64)
    if rest.any():  # The times have fractions of the model's coarser unit.
        following = (whole.astype(np.int64) + 1).astype(whole.dtype)
        unit = following.astype(given.dtype) - start
        return _split(whole.astype(np.int64) + rest / unit.astype(np.int64))
    return _split(whole.astype(np.int64))


def intervals(times: Times) -> Float[Array, " rows-1"]:
    """The time from each row to the next."""
    early, late = times[:-1], times[1:]
    # In this order, each partial sum is exact when the two times are close.
    high = late[:, 0] - early[:, 0]
    return (high - early[:, 1] + late[:, 1]) + (late[:, 2] - early[:, 2])


def _concrete(given: Any) -> np.ndarray:
    """An array of numbers or of NumPy's times. Those with a time zone become UTC."""
    dtype: Any = getattr(given, "dtype", None)
    try:
        # A pandas series with a time zone needs to be told its plain type.
        times = np.asarray(given, dtype.base if hasattr(dtype, "tz") else None)
        if times.dtype != object or times.size == 0 or not hasattr(times.flat[0], "isoformat"):
            return times
        offsets = [getattr(x, "utcoffset", lambda: None)() for x in times]
        pairs = zip(times, offsets, strict=True)
        naive = [x if shift is None else x.replace(tzinfo=None) - shift for x, shift in pairs]
        return np.array(naive, "datetime64")
    except (TypeError, ValueError) as error:
        raise ValueError(f"times must be an array of numbers or of datetime64: {error}") from None


def _split(times: Any) -> Times:
    traced = is_traced(times)
    xp: Any = jnp if traced else np
    wide = jnp.result_type(float) if traced else np.float64

    def rounded(x: Any) -> Any:
        if traced:
            return jax.lax.reduce_precision(jax.lax.stop_gradient(x), 8, 23)
        return as_array("times", x, np.float32).astype(wide)

    low = xp.zeros(times.shape, wide)
    # Such integers have more digits than a float has.
    if times.dtype.kind in "iu" and times.dtype.itemsize >= 4:
        last = times % times.dtype.type(4096)
        times, low = times - last, last.astype(wide)
    times = times.astype(wide)
    high = rounded(times)
    middle = rounded(times - high + low)
    return xp.stack([high, middle, times - high - middle + low], axis=1)
