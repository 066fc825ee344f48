"""Each series' total over a forecast. Its errors go together, so its interval comes from paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .answer import Answer
from .intervals import forecast_columns
from .reading.grid import Grid

# The paths are drawn in so many rounds of so many, which bounds the memory. Their key is fixed, so
# that a run can be repeated.
_ROUNDS, _PATHS = 8, 250


def blank_totals(grid: Grid, answer: Answer, steps: int) -> Answer:
    """A row for each series, at the last time of its forecast."""
    series = np.arange(len(grid.lengths))
    origins = grid.times(series, grid.lengths - 1)
    assert answer.times is not None
    return Answer(grid.records, series, answer.times[steps - 1 :: steps], origins=origins)


def summed(draw: Callable[[Any, int], Any], ahead: Any, levels: Any) -> dict[str, Any]:
    """The spread of the sum over the steps `ahead`, given how to draw paths (count, steps, 1)."""
    keys = jax.random.split(jax.random.key(0), _ROUNDS)
    sums = jax.lax.map(lambda key: jnp.sum(draw(key, _PATHS)[:, ahead, 0], axis=1), keys).ravel()
    shares = jnp.concatenate([1 - levels, 1 + levels]) / 2
    quantiles = jnp.quantile(sums, jnp.append(shares, 0.5), method="nearest")
    lower, upper = quantiles[:-1].reshape(2, -1)
    size = jnp.max(abs(sums))
    std = size * jnp.std(sums / jnp.where(size > 0, size, 1))
    return {"median": quantiles[-1], "std": std, "lower": lower, "upper": upper}


def fill_totals(answer: Answer, members: np.ndarray, found: Any, levels: list[float]) -> None:
    """Enter what `summed` gave for some series."""
    assert answer.totals is not None
    blank = {"mean": np.full(len(members), np.nan)}
    answer.totals.fill(members, forecast_columns(blank | found, levels))


def finish_totals(answer: Answer, steps: int) -> None:
    """Give the totals the sums of the steps' means, and the statuses of their series."""
    totals = answer.totals
    assert totals is not None
    totals.statuses, totals.reasons = answer.statuses, answer.reasons
    totals.delivered, totals.chosen = answer.delivered, answer.chosen
    mean = totals.columns["mean"] = answer.columns["mean"].reshape(-1, steps).sum(axis=1)
    for column in totals.columns.values():
        column[np.isnan(mean) | np.isinf(column)] = np.nan
