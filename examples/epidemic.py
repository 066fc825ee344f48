"""Follow an epidemic from daily counts of cases, with its equations integrated by diffrax."""

import argparse
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxkf

PEOPLE, REPORTED, RECOVERY, DAYS, SEEN = 1e5, 0.1, 0.2, 70, 35


def rates(t: Any, x: jax.Array, args: None) -> jax.Array:
    """The states are the logs of two shares of the people, and of the rate of contacts."""
    susceptible, infectious, contacts = jnp.exp(x)
    return jnp.array([-contacts * infectious, contacts * susceptible - RECOVERY, 0.0])


def next_day(x: jax.Array) -> jax.Array:
    term, solver = diffrax.ODETerm(rates), diffrax.Heun()
    # The filter takes the Jacobian of this function in forward mode.
    options: Any = {"max_steps": 2, "adjoint": diffrax.ForwardMode(), "throw": False}
    return diffrax.diffeqsolve(term, solver, 0.0, 1.0, 0.5, x, **options).ys[0]


def log_cases(x: jax.Array) -> jax.Array:
    return jnp.sum(x) + np.log(REPORTED * PEOPLE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the picture")
    options = parser.parse_args()

    prior, noise = jaxkf.Gaussian(np.log([1, 4e-4, 0.4]), [0, 0.3, 0.02]), [0, 1e-3, 2e-4]
    model = jaxkf.NonlinearModel(
        next_day, noise, log_cases, 0.0, prior, family=jaxkf.families.poisson()
    )
    states, cases = jaxkf.simulate(model, jax.random.key(2), DAYS)
    smoothed, ahead = (
        jaxkf.smooth(model, cases[:SEEN]),
        jaxkf.forecast(model, cases[:SEEN], DAYS - SEEN),
    )
    lower, upper = ahead.interval(0.9)
    print(f"log-likelihood {smoothed.log_likelihood:.1f}")
    print(
        f"in a week, {lower[6, 0]:.0f} to {upper[6, 0]:.0f} cases; truly {cases[SEEN + 6, 0]:.0f}"
    )

    figure, (top, bottom) = plt.subplots(2, figsize=(8, 6), sharex=True, layout="constrained")
    days = np.arange(DAYS)
    top.plot(days[:SEEN], cases[:SEEN], "k.", label="seen")
    top.plot(days[SEEN:], cases[SEEN:], ".", color="grey", label="to come")
    top.fill_between(days[SEEN:], lower[:, 0], upper[:, 0], alpha=0.3, label="90% forecast")
    top.set(ylabel="cases a day")
    top.legend()
    low, high = (np.exp(x[:, 2]) / RECOVERY for x in smoothed.interval(0.9))
    bottom.fill_between(days[:SEEN], low, high, alpha=0.3, label="90% smoothed")
    bottom.plot(np.exp(states[:, 2]) / RECOVERY, "k:", label="true")
    bottom.set(xlabel="day", ylabel="basic reproduction number")
    bottom.legend()
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "epidemic.png", dpi=110)


if __name__ == "__main__":
    main()
