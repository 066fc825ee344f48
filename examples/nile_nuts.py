"""The posterior of the Nile's two variances, by NumPyro's NUTS on the filter's likelihood."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from numpyro import distributions, infer
from statsmodels.datasets import nile

import jaxkf


def local_level(flow: np.ndarray) -> None:
    """The states are integrated out, so NUTS explores two dimensions rather than 102."""
    level_std = numpyro.sample("level_std", distributions.HalfNormal(200.0))
    observation_std = numpyro.sample("observation_std", distributions.HalfNormal(200.0))
    model = jaxkf.LinearModel(1.0, level_std**2, 1.0, observation_std**2)
    numpyro.factor("flow", jaxkf.log_likelihood(model, flow))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    sampler = infer.MCMC(
        infer.NUTS(local_level), num_warmup=500, num_samples=3000, progress_bar=False
    )
    sampler.run(jax.random.key(0), nile.load().data["volume"].to_numpy())
    sampler.print_summary()
    draws = {name: np.asarray(std) ** 2 for name, std in sampler.get_samples().items()}

    figure, ax = plt.subplots(figsize=(6, 4.5), layout="constrained")
    ax.plot(
        draws["observation_std"], draws["level_std"], ".", markersize=2, label="posterior draws"
    )
    ax.plot(15099, 1469.1, "+", color="C3", markersize=14, mew=2, label="maximum likelihood")
    ax.set(xlabel="observation variance", ylabel="level variance", yscale="log")
    ax.legend()
    figure.savefig(options.out / "nile_nuts.png", dpi=120)
    print(f"Saved {options.out / 'nile_nuts.png'}")


if __name__ == "__main__":
    main()
