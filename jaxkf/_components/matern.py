"""A Gaussian process with a Matérn kernel, as a chain of first-order filters on white noise.

With n states and time in units of length / √(2 n - 1), state i follows dxᵢ = (xᵢ₊₁ - xᵢ) dt, and
the noise drives the last. The first is the process. For this drift `discretize` has a closed form
in which no terms cancel, and which takes a few operations a step.
"""

import functools
import math
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._inputs import check_finite, is_traced, require, shape_error
from .._optimiser.constraints import Constraint, Logarithmic
from .._pytree import changed, record, static
from .._statespace.future import followed_by
from . import starts
from .component import Component, Matrices, Number, Parameter, PerStep, Traits, Values, variance
from .lists import then_zeros
from .scale import Scale
from .times import Times, intervals, on_clock

# Beyond so many of those units, no correlation is left in any precision.
_FAR = 800.0
# A fit first tries so many lengths.
_LENGTHS = 12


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
        var = scale.variance(most=la.where(power > 0, power, 1.0), least=0.02)
        return {"matern_var": var, "matern_length": self._length(scale)}

    def starts(self, scale: Scale) -> list[dict[str, Array]]:
        shares = jnp.linspace(0, 1, _LENGTHS, dtype=scale.var.dtype)
        return [{"matern_length": self._length(scale).vary(shares)}]

    def matrices(self, values: Values) -> Matrices:
        var, states = values["matern_var"], range(self.size)
        return Matrices(
            transition=[[float(i <= j) for j in states] for i in states],
            transition_cov=[],
            observation=then_zeros([1.0], self.size),
            prior_cov=[[var * x for x in row] for row in _stationary(self.size).tolist()],
            per_step=_discretized(self.size, intervals(self.times), var, values["matern_length"]),
        )

    @property
    def rows(self) -> int:
        return len(self.times)

    def process(self, values: Values, first_state: int) -> "MaternProcess":
        return MaternProcess(self, values["matern_var"], values["matern_length"], first_state)

    def for_fit(self, steps: int, padded_steps: int, dtype: la.DType) -> "Matern":
        require(
            self.rows >= steps, f"times must have a row for each of {steps} steps; got {self.rows}"
        )
        times = running.trimmed(self.times, steps)
        return changed(self, times=running.padded(times, padded_steps, fill=None))

    def _length(self, scale: Scale) -> Logarithmic:
        gaps = intervals(self.times).astype(scale.var.dtype)
        span = la.where(jnp.sum(gaps) > 0, jnp.sum(gaps), 1.0)
        typical = span / jnp.maximum(jnp.sum(gaps > 0, dtype=gaps.dtype), 1)
        return Logarithmic(jnp.sqrt(typical) * jnp.sqrt(span), low=typical / 2, high=2 * span)


@record
class MaternProcess:
    """A `Process`: a Matérn component with its values, and the first of its states."""

    block: Matern
    var: Array
    length: Array
    start: int = static()

    @property
    def states(self) -> slice:
        return slice(self.start, self.start + self.block.size)

    def intervals(self) -> Float[Array, " steps"]:
        return intervals(self.block.times)

    def over(self, intervals: Float[Array, " steps"]) -> PerStep:
        return _discretized(self.block.size, intervals, self.var, self.length)

    def ahead(self, times: Any, rows: int, steps: int, dtype: la.DType) -> PerStep:
        known = self.block.times
        new = on_clock(times, self.block.clock).astype(dtype)
        if len(new) != steps:
            raise shape_error("times", (len(new),), (steps,))
        require(len(known) >= rows, f"y has {rows} rows, but the model has times for {len(known)}")
        from_last_row = followed_by(known[rows - 1 : rows], 1, new)
        require(
            intervals(from_last_row) >= 0,
            "times must not be before that of y's last row. For earlier ones, give matern all "
            "the times in order and y a NaN at the new ones, and use smooth",
        )
        return self.over(intervals(from_last_row))


def _discretized(size: int, gaps: Float[Array, " steps"], var: Number, length: Number) -> PerStep:
    """F and Q over each interval; NaN where time goes backwards."""
    xp: Any = jnp if is_traced(gaps, var, length) else np
    x = math.sqrt(2 * size - 1) * gaps * la.reciprocal(xp.asarray(length))
    x = xp.where((gaps >= 0) & (length > 0), xp.minimum(x, _FAR), np.nan).astype(gaps.dtype)

    def table(values: list[Array], index: np.ndarray) -> Array:
        """A matrix for each interval, of the values with these numbers; zero where negative."""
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
    return PerStep(table(decay, j - i), Q, semidefinite=True)


def _check_length(name: str, length: Any) -> None:
    check_finite(name, length)
    require(length > 0, f"{name} must be above zero")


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
