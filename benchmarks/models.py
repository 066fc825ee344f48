"""The linear models that the benchmarks filter, and data drawn from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import jaxkf


@dataclass(frozen=True)
class Case:
    """x' = F x + N(0, diag(q)), y = H x + N(0, diag(r)), from N(0, I); q is padded with 0."""

    name: str
    F: np.ndarray
    H: np.ndarray
    noisy: int
    series: int = 2048
    flat: bool = False  # whether it starts flat instead
    gaps: float = 0.0  # the share of observations that are missing

    def diagonal(self, q: Any) -> list[Any]:
        return [*q, *[0.0] * (len(self.F) - self.noisy)]

    def model(self, q: Any, r: Any) -> jaxkf.LinearModel:
        prior = None if self.flat else jaxkf.Gaussian([0.0] * len(self.F), 1.0)
        F, H = self.F.astype(q.dtype), self.H.astype(q.dtype)
        return jaxkf.LinearModel(F, self.diagonal(q), H, r, prior)

    def data(self, series: int, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Variances that differ by series, and observations."""
        rng, (m, n) = np.random.default_rng(0), self.H.shape
        q, r = rng.uniform(0.05, 0.5, (series, self.noisy)), rng.uniform(0.5, 2, (series, m))
        x, y = rng.normal(size=(series, n)), np.empty((series, steps, m))
        for t in range(steps):
            y[:, t] = x @ self.H.T + np.sqrt(r) * rng.normal(size=r.shape)
            x = x @ self.F.T
            x[:, : self.noisy] += np.sqrt(q) * rng.normal(size=q.shape)
        return q, r, np.where(rng.random(y.shape) < self.gaps, np.nan, y)


def _dense(n: int, m: int, series: int) -> Case:
    rng = np.random.default_rng(n)
    F = rng.normal(size=(n, n))
    F *= 0.95 / np.abs(np.linalg.eigvals(F)).max()
    return Case(f"dense, n {n}, m {m}", F, rng.normal(size=(m, n)), n, series)


def seasonal(period: int, slope: bool = True) -> Case:
    """A level or a trend, and a season."""
    own = 1 + slope
    F, H = np.eye(own + period - 1, k=-1), np.zeros((1, own + period - 1))
    F[: own + 1] = 0
    F[:own, :own], F[own, own:], H[0, [0, own]] = TREND.F[:own, :own], -1, 1
    return Case(f"{'trend' if slope else 'level'} + {period} seasons, n {len(F)}", F, H, own + 1)


TREND = Case("trend, n 2, m 1", np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]]), 2)
TRACKING = Case("tracking, n 4, m 2", np.eye(4) + 0.1 * np.eye(4, k=2), np.eye(2, 4), 4)
SEASONAL = seasonal(12)
DENSE = _dense(8, 2, 2048)
LARGE = _dense(50, 10, 64)
