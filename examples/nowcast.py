"""One factor of the US economy, and from it the figures of the last quarters that are not yet in.

The data are statsmodels' `macrodata`, from the Federal Reserve Bank of St. Louis and the Bureau of
Labor Statistics.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import macrodata

import jaxkf
from jaxkf import components


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    data = macrodata.load_pandas().data
    years = (data["year"] + (data["quarter"] - 1) / 4).to_numpy()[1:]
    growth = 100 * np.log(data[["realgdp", "realcons", "realinv", "realdpi"]]).diff()
    whole = np.c_[growth, data["unemp"].diff()][1:]
    y = whole.copy()
    y[-4:, 0] = y[-2:, 2] = y[-1:, 3] = np.nan  # Output comes in last, and unemployment first.

    fit = jaxkf.fit(components.factors(outputs=5), y)
    print(fit)

    figure, (top, bottom) = plt.subplots(2, figsize=(10, 6), layout="constrained")
    jaxkf.plots.bands(jaxkf.smooth(fit.model, y), years, ax=top, label="the factor")
    recent = jax.tree.map(lambda x: x[-24:], fit.decompose(y)["factors"])
    jaxkf.plots.bands(recent, years[-24:], data=y[-24:], ax=bottom, label="the factor's part")
    bottom.plot(years[-4:], whole[-4:, 0], "C3x", label="withheld")
    bottom.set(ylabel="growth of real GDP, % a quarter")
    bottom.legend()
    figure.savefig(options.out / "nowcast.png", dpi=120)


if __name__ == "__main__":
    main()
