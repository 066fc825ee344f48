"""Split the weekly Mauna Loa CO₂ series, with its gaps, into a trend and a season."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import jaxkf
from jaxkf import components, plots


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the picture")
    parser.add_argument("--quick", action="store_true", help="eight years, and one harmonic")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    weekly = co2.load().data["co2"][: 420 if options.quick else None]
    y, dates = weekly.to_numpy(), weekly.index.to_numpy()
    year = components.fourier(365.25 / 7, harmonics=1 if options.quick else 3)
    fit = jaxkf.fit(components.trend() + year, y)
    print(f"{len(y)} weeks, {np.isnan(y).sum()} of them missing\n{fit}")

    parts = fit.decompose(y)
    figure, axes = plt.subplots(3, figsize=(10, 8), layout="constrained")
    plots.components(parts, dates, data=y, axes=axes[:2])
    axes[0].set(title="CO₂ at Mauna Loa, with 95% bands", ylabel="trend (ppm)")
    axes[1].set(ylabel="season (ppm)")

    near = (dates >= np.datetime64("1963")) & (dates < np.datetime64("1965-07"))
    trend = jax.tree.map(lambda x: x[near], parts["trend"])
    adjusted = y - np.asarray(parts["fourier"].mean[:, 0])
    plots.bands(trend, dates[near], data=adjusted[near], ax=axes[2])
    axes[2].set(title="The longest gap, with the season taken out", ylabel="trend (ppm)")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "co2.png", dpi=110)


if __name__ == "__main__":
    main()
