"""A Gaussian process with a Matérn kernel, as a chain of first-order filters on white noise.

With n states and time in units of length / √(2 n - 1), state i follows dxᵢ = (xᵢ₊₁ - xᵢ) dt, and
the noise drives the last. The first is the process. For this drift `discretize` has a closed form
in which no terms cancel, and which takes a few operations a step.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._inputs import is_traced
from .._optimiser.constraints import Logarithmic
from .._pytree import record, static
from . import starts
from .blocks import Matrices, first
from .scale import Scale
from .times import Times, intervals

# Beyond so many of those units, no correlation is left in any precision.
_FAR = 800.0
# How many lengths a fit tries first.
_LENGTHS = 12


@record
class Matern:
    times: Times
    size: int = static()  # the smoothness plus a half
    clock: str | None = static()  # the dtype of times that were dates or durations
    name, benign = "matern", False

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"matern_var": (), "matern_length": ()}

    def constraints(self, scale: Scale) -> list[Any]:
        gaps = intervals(self.times).astype(scale.var.dtype)
        span = la.where(jnp.sum(gaps) > 0, jnp.sum(gaps), 1.0)
        usual = span / jnp.maximum(jnp.sum(gaps > 0, dtype=gaps.dtype), 1)
        power = jnp.maximum(jnp.nanmean(starts.residuals(scale, [], constant=False)[0] ** 2), 1)
        length = Logarithmic(jnp.sqrt(usual) * jnp.sqrt(span), usual / 2, 2 * span)
        return [scale.variance(la.where(power > 0, power, 1.0), 0.02), length]

    def starts(self, scale: Scale) -> list[dict[str, Array]]:
        shares = np.linspace(0, 1, _LENGTHS, dtype=scale.var.dtype)
        return [{"matern_length": self.constraints(scale)[1].vary(shares)}]

    def matrices(self, var: Any, length: Any) -> Matrices:
        states = range(self.size)
        prior = [[var * x for x in row] for row in _stationary(self.size).tolist()]
        # These two only show which entries are not zero.
        upper, full = [[0.5 * (i <= j) for j in states] for i in states], [[0.5] * self.size]
        steps = self.moves(var, length)
        return Matrices(upper, full * self.size, first(1.0, self.size), prior, steps=steps)

    def moves(self, var: Any, length: Any) -> tuple[Array, Array]:
        """F and Q from each time to the next; NaN where time goes backwards."""
        xp: Any = jnp if is_traced(self.times, var, length) else np
        size, gaps = self.size, intervals(self.times)
        x = math.sqrt(2 * size - 1) * gaps * la.reciprocal(xp.asarray(length))
        x = xp.where((gaps >= 0) & (length > 0), xp.minimum(x, _FAR), np.nan).astype(gaps.dtype)

        def table(entry: Any) -> Array:
            entries = [entry(i, j) for i in range(size) for j in range(size)]
            return xp.stack(entries, axis=1).reshape(-1, size, size)

        decay, reached = _poisson(xp, x, size), _poisson_tails(xp, 2 * x, 2 * size - 1)
        stationary, tiny = _stationary(size).tolist(), 4 * np.finfo(x.dtype).tiny
        # A state whose variance underflows gets no noise, lest its covariances contradict that.
        lost = [share * xp.minimum(var, 1) < tiny for share in reached[::-2]]

        def noise(i: int, j: int) -> Any:
            entry = var * stationary[i][j] * reached[2 * size - 2 - i - j]
            none = lost[min(i, j)]
            return la.zeroed(none, entry) if xp is jnp else np.where(none, 0, entry)

        return table(lambda i, j: decay[j - i] if i <= j else xp.zeros_like(x)), table(noise)


def _stationary(size: int) -> Float[np.ndarray, "n n"]:
    """The states' covariance when the first has a variance of one."""
    orders = range(size)[::-1]  # of each state's impulse response, tᵏ exp(-t) / k!
    cov = np.array([[math.comb(a + b, a) / 2 ** (a + b) for b in orders] for a in orders])
    return cov / cov[0, 0]


def _poisson(xp: Any, x: Array, count: int) -> list[Array]:
    """exp(-x) xᵏ / k!, for k below `count`."""
    terms = [xp.exp(-x)]
    for k in range(1, count):
        terms.append(terms[-1] * x / k)
    return terms


def _poisson_tails(xp: Any, x: Array, count: int) -> list[Array]:
    """For each of those terms the sum of all later ones, which is an incomplete gamma function."""
    if count == 1:
        return [-xp.expm1(-x)]
    terms, small, series = _poisson(xp, x, count), xp.where(x < 2, x, 0), 0.0
    for k in range(count + 20, count - 1, -1):
        series = (1 + series) * small * (1 / k)
    tails = [xp.where(x < 2, terms[-1] * series, 1 - sum(terms))]
    tails = [la.stored(tails[0])] if xp is jnp else tails
    for term in terms[:0:-1]:
        tails.append(tails[-1] + term)
    return tails[::-1]
