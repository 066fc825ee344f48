"""Learn a pendulum's length and noise from a noisy view of its bob, and recover its swing."""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxkf
from jaxkf import plots

DT, GRAVITY, STEPS = 0.05, 9.81, 300
TRUTH = {"length": 1.5, "push_var": 0.003, "sensor_var": 0.04}


def build(params: dict[str, Any]) -> jaxkf.NonlinearModel:
    """The state is the angle and its rate; the sensor sees the sine of the angle."""

    def swing(x: jax.Array) -> jax.Array:
        rate = x[1] - DT * GRAVITY / params["length"] * jnp.sin(x[0])
        return jnp.stack([x[0] + DT * rate, rate])

    return jaxkf.NonlinearModel(
        transition=swing,
        transition_cov=[0.0, params["push_var"]],
        observation=lambda x: jnp.sin(x[0]),
        observation_cov=params["sensor_var"],
        prior=jaxkf.Gaussian([1.2, 0.0], 0.05),
        state_angles=0,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    states, y = jaxkf.simulate(build(TRUTH), jax.random.key(0), STEPS)
    guesses = {"length": 1.0, "push_var": 0.1, "sensor_var": 0.1}
    fit = jaxkf.fit(build, y, params={name: jaxkf.positive(x) for name, x in guesses.items()})
    print(fit.summary(), f"\nThe truth is {TRUTH}")
    smoothed, time = jaxkf.smooth(fit.model, y), DT * np.arange(STEPS)

    figure, axes = plt.subplots(3, figsize=(9, 6), sharex=True, layout="constrained")
    axes[0].plot(time, y, ".", color="0.4", markersize=3)
    length = f"{fit.params['length']:.3f} ± {fit.std_errors['length']:.3f}"
    axes[0].set(ylabel="observed sine", title=f"Length {length} m, truly {TRUTH['length']} m")
    for index, name in enumerate(("angle", "rate")):
        plots.bands(smoothed, time, index=index, ax=axes[index + 1], label="smoothed, 95%")
        axes[index + 1].plot(time, states[:, index], ":", color="0.1", label="true")
        axes[index + 1].set(ylabel=name)
    axes[2].set(xlabel="seconds")
    figure.legend(*axes[2].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    for ax in axes[1:]:
        ax.legend().remove()
    figure.savefig(options.out / "pendulum.png", dpi=120)
    print(f"Saved {options.out / 'pendulum.png'}")


if __name__ == "__main__":
    main()
