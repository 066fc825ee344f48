"""Fits and forecasts on a growing window, in a plain loop: what is compiled, and what piles up."""

import argparse
import gc
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxkf


def backtest(windows: Sequence[int], forecasts: bool = True) -> Iterator[tuple[int, Any]]:
    """For each window a fit, with a prior mean and a regressor of its own, and its forecast."""
    rng = np.random.default_rng(0)
    walk = rng.normal(size=1100).cumsum() + 2 * rng.normal(size=1100)
    params = {"q": jaxkf.positive(), "r": jaxkf.positive(), "b": 0.0}
    length = max(windows) + 1
    for n in windows:
        # Every window is padded to one length, so that the array in `build` does not grow.
        x = rng.normal(size=length)
        y = np.where(np.arange(length) < n, walk[:length] + 3 * x, np.nan)

        def build(p: Any, x: Any = x, start: float = y[0]) -> jaxkf.LinearModel:
            prior, offset = jaxkf.Gaussian(start, 10.0), p["b"] * x[:, None]
            return jaxkf.LinearModel(1.0, p["q"], 1.0, p["r"], prior, observation_offset=offset)

        fit = jaxkf.fit(build, y, params=params)
        if forecasts:
            np.asarray(jaxkf.filter(fit.model, y).expected.mean)[n]
        yield n, fit


def _held() -> str:
    """The process's memory and memory maps, where the system tells."""
    gc.collect()
    if not (process := Path("/proc/self")).exists():
        return "| |"
    pages = int((process / "statm").read_text().split()[1])
    return f"{pages / 256:.0f} | {len((process / 'maps').read_text().splitlines())} |"


def main(every: int = 1, forecasts: bool = True) -> None:
    """Print a table for windows of 100 to 1,099 steps."""
    compiled: Counter[str] = Counter()

    def count(event: str, duration: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compiled["fit" if "_fit" in details["fun_name"] else "other"] += 1

    jax.monitoring.register_event_duration_secs_listener(count)
    print("| Window | Fits compiled | Other programs | Seconds | MB | Memory maps |")
    print("|---|---|---|---|---|---|")
    start = time.perf_counter()
    with jax.enable_x64(True):
        for n, fit in backtest(range(100, 1100, every), forecasts):
            assert fit.ok and abs(fit.params["b"] - 3) < 5 * fit.std_errors["b"], fit
            if (n + every) // 100 > n // 100:
                counts = f"{compiled['fit']} | {compiled['other']}"
                print(
                    f"| {n} | {counts} | {time.perf_counter() - start:.0f} | {_held()}", flush=True
                )
    jax.monitoring.unregister_event_duration_listener(count)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, help="steps from one window to the next")
    parser.add_argument("--fits-only", action="store_true", help="leave out the forecasts")
    options = parser.parse_args()
    main(options.every, not options.fits_only)
