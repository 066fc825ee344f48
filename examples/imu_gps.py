"""Learn the noise of a car's inertial sensors and GPS from one simulated drive, then run live."""

import argparse
import time
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxkf

DT, STEPS_PER_FIX = 0.1, 10
BIAS, TRUE_SD = 0.3, {"accelerometer": 0.5, "gyroscope": 0.05, "gps": 2.0}


def moved(x: Any, reading: Any, xp: Any = jnp) -> Any:
    """The state is east, north, speed, heading and the accelerometer's bias."""
    _, _, speed, heading, bias = x
    rates = [speed * xp.cos(heading), speed * xp.sin(heading), reading[0] - bias, reading[1], 0.0]
    return x + DT * xp.array(rates)


def drive(rng: np.random.Generator, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The true places, the inertial readings, and the GPS, which is NaN between its fixes."""
    t, phase = DT * np.arange(steps), rng.uniform(0, 6)
    exact = np.column_stack([0.3 * np.cos(t / 7) + BIAS, 0.15 * np.sin(t / 9 + phase)])
    states = [np.array([0, 0, 8, 0, BIAS])]
    for reading in exact[:-1]:
        states.append(moved(states[-1], reading, np))
    places, (*inertial_sd, gps_sd) = np.array(states)[:, :2], TRUE_SD.values()
    gps = rng.normal(places, gps_sd)
    gps[np.arange(steps) % STEPS_PER_FIX > 0] = np.nan
    return places, rng.normal(exact, inertial_sd), gps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the picture")
    parser.add_argument("--quick", action="store_true", help="a short drive to learn from")
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    _, readings, gps = drive(rng, 600 if options.quick else 3000)

    def build(var: dict[str, Any]) -> jaxkf.NonlinearModel:
        Q = [0.0, 0.0, DT**2 * var["accelerometer"], DT**2 * var["gyroscope"], 0.0]
        prior, rule = (
            jaxkf.Gaussian([0, 0, 8, 0, 0], [9, 9, 4, 0.1, 1]),
            jaxkf.rules.linearization(),
        )
        return jaxkf.NonlinearModel(
            moved, Q, lambda x: x[:2], var["gps"], prior, inputs=readings, rule=rule
        )

    fit = jaxkf.fit(build, gps, params={name: jaxkf.positive(0.1) for name in TRUE_SD})
    for name, var in fit.params.items():
        print(f"{name}: standard deviation {var**0.5:.3f}, truly {TRUE_SD[name]}")

    # Another drive arrives one reading at a time, and has a tunnel.
    places, readings, gps = drive(rng, 900)
    gps[400:550] = np.nan
    state, track, seconds = fit.model.prior, [], []
    for reading, fix in zip(readings, gps, strict=True):
        start = time.perf_counter()
        state, _ = jaxkf.update(fit.model, state, fix)
        track.append(np.asarray(state.mean)[:2])
        state = jaxkf.predict(fit.model, state, inputs=reading)
        seconds.append(time.perf_counter() - start)
    print(f"a live step takes {1e6 * np.median(seconds):.0f} µs")

    figure, ax = plt.subplots(figsize=(8, 6), layout="constrained")
    ax.plot(*places.T, "k:", label="true")
    ax.plot(*gps.T, ".", label="GPS")
    ax.plot(*np.transpose(track), label="live filter")
    ax.set(title="Through a tunnel on the inertial sensors", xlabel="east (m)", ylabel="north (m)")
    ax.set_aspect("equal")
    ax.legend()
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "imu_gps.png", dpi=110)


if __name__ == "__main__":
    main()
