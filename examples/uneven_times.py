"""Learn a Matérn process from readings at uneven time stamps, and predict between and beyond."""

import argparse
from pathlib import Path

import jax
import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np

import jaxkf
from jaxkf import components, plots

START, HOUR = np.datetime64("2025-03-01T00:00:00"), 3600


def signal(times: np.ndarray) -> np.ndarray:
    hours = (times - START).astype(float) / HOUR
    return np.sin(hours / 3) + 0.6 * np.sin(hours / 1.3 + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the picture")
    options = parser.parse_args()

    rng = np.random.default_rng(0)
    seconds = np.sort(np.r_[rng.integers(0, 20 * HOUR, 70), rng.integers(27 * HOUR, 48 * HOUR, 50)])
    times = START + seconds.astype("m8[s]")
    y = signal(times) + rng.normal(0, 0.25, len(times))
    fit = jaxkf.fit(components.matern(times, smoothness=2.5), y)  # in float32
    print(f"{fit}\nthe length is {fit.params['matern_length'] / HOUR:.1f} hours")

    # A new time is a row without an observation.
    grid = START + np.arange(0, 54 * HOUR, 300).astype("m8[s]")
    every = np.r_[times, grid]
    order = np.argsort(every, kind="stable")
    model = components.matern(every[order], smoothness=2.5).model(fit.params)
    states = jaxkf.smooth(model, np.r_[y, np.full(len(grid), np.nan)][order])
    process = jaxkf.Moments(states.mean[:, :1], states.cov[:, :1, :1])
    process = jax.tree.map(lambda x: x[order >= len(times)], process)

    figure, ax = plt.subplots(figsize=(10, 4.5), layout="constrained")
    plots.bands(process, grid, ax=ax)
    ax.plot(grid, signal(grid), "--", color="gray", lw=1, label="truth")
    ax.plot(times, y, ".", color="black", ms=4, label="readings")
    ax.xaxis.set_major_formatter(
        matplotlib.dates.ConciseDateFormatter(ax.xaxis.get_major_locator())
    )
    ax.set(title="A Matérn-5/2 process, with its 95% band")
    ax.legend(loc="lower left")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "uneven_times.png", dpi=110)


if __name__ == "__main__":
    main()
