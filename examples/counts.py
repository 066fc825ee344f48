"""A few sales a day, with a weekly pattern: their rate, a forecast, and a fortnight's total."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxkf
from jaxkf import components, families


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    rng = np.random.default_rng(1)
    week = np.log([0.7, 0.6, 0.8, 1.0, 1.4, 2.5, 0.9])
    rate = np.exp(0.5 + rng.normal(0, 0.08, 140).cumsum() + np.tile(week, 20))
    sales, future = np.split(rng.poisson(rate * rng.gamma(6, 1 / 6, 140)), [126])

    spec = components.level() + components.seasonal(7).fix(seasonal_var=0.0)
    fit = jaxkf.fit(spec.observed(families.negative_binomial()), sales)
    ahead = jaxkf.forecast(fit.model, sales, steps=14)
    totals = np.asarray(ahead.sample(jax.random.key(0), 10_000)).sum(axis=(1, 2))
    print(fit)
    print(f"95% of totals: {np.quantile(totals, [0.025, 0.975])}; sold: {future.sum()}")

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(11, 4), width_ratios=(3, 1), layout="constrained"
    )
    jaxkf.plots.forecast(ahead, sales, ax=left, label="forecast, with its 95% interval")
    left.plot(np.arange(126, 140), future, "k+", label="what followed")
    left.set(xlabel="day", ylabel="sales")
    left.legend()
    right.hist(totals, bins=np.arange(totals.min(), totals.max() + 2) - 0.5, density=True)
    right.axvline(future.sum(), color="k")
    right.set(xlabel="total of the 14 days", yticks=[])
    figure.savefig(options.out / "counts.png", dpi=120)


if __name__ == "__main__":
    main()
