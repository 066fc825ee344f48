"""The evaluations that a batch of fits costs each lane of an accelerator, counted on a CPU."""

from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxkf
from jaxkf import _running as running
from jaxkf import components as c
from jaxkf._running import pool

from .optimality import panel
from .timing import table

SERIES = 16_384


def evaluations(spec: Any, Y: np.ndarray, pooled: bool) -> tuple[float, int]:
    """Those for each series, and the turns of the loop, each of which evaluates all its lanes."""
    lanes: list[int] = []

    def note(x: np.ndarray) -> np.ndarray:
        lanes.append(x.size)
        return x

    def counted(unfinished: Any, step: Any, carry: Any) -> Any:
        def noting(search: Any) -> Any:
            task = jax.pure_callback(note, search.task, search.task, vmap_method="expand_dims")
            return step(search._replace(task=task))

        return pool.pooled_while(unfinished, noting, carry)

    size = running.choices.pool_size(running.Setting("accelerator", len(Y))) if pooled else None
    with (
        mock.patch.object(running, "pooled_while", counted),
        mock.patch.object(pool, "pool_size", lambda setting: size),
    ):
        jax.clear_caches()
        jax.block_until_ready(jax.jit(jax.vmap(lambda y: jaxkf.fit(spec, y).params))(Y))
    return sum(lanes) / len(Y), len(lanes)


def main() -> None:
    monthly, rows = panel("M3", "monthly").astype(np.float32), []
    Y = monthly[np.random.default_rng(0).integers(len(monthly), size=SERIES)]
    for name, spec in ("trend", c.trend()), ("damped trend", c.trend(damped=True)):
        both = (evaluations(spec, Y, pooled) for pooled in (False, True))
        rows.append([name, *(f"{each:.0f} in {turns} turns" for each, turns in both)])
    title = f"Gradients for each of {SERIES:,} series drawn from M3 monthly, in float32"
    table(title, ["model", "all at once", "in a pool"], rows)
