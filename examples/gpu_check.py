"""Check a GPU's answers against the CPU's, and time both.

Without a GPU it runs the GPU's program on the CPU, which checks the answers but times nothing
of interest.
"""

import argparse
import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxkf
from jaxkf import components
from jaxkf._switches import forcing

TREND, MONTHLY = components.trend(), components.trend() + components.seasonal(12)


def likelihood(spec: Any, q: Any, y: Any) -> Any:
    return jaxkf.log_likelihood(spec.model(dict.fromkeys(spec.names, q)), y)


TASKS = {
    "trend: likelihood": lambda q, y: likelihood(TREND, q, y),
    "trend: gradient": jax.grad(lambda q, y: likelihood(TREND, q, y)),
    "monthly: gradient": jax.grad(lambda q, y: likelihood(MONTHLY, q, y)),
    "trend: fit": lambda q, y: jaxkf.fit(TREND, y).log_likelihood,
}


def timed(task: Callable[..., Any], data: Any, device: Any) -> tuple[np.ndarray, float, float]:
    """The answers, and the seconds of the first call and of a second."""
    run, data, seconds = jax.jit(jax.vmap(task)), jax.device_put(data, device), []
    for _ in range(2):
        start = time.perf_counter()
        answers = jax.block_until_ready(run(*data))
        seconds.append(time.perf_counter() - start)
    return np.asarray(answers), seconds[0], seconds[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    parser.add_argument("--series", type=int, help="by default 16,384, or 256 without a GPU")
    parser.add_argument("--quick", action="store_true", help="one task, on 64 series")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    count = 64 if options.quick else options.series or (256 if device == cpu else 16_384)
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(count, 192)).cumsum(axis=1) + rng.normal(size=(count, 192))
    Y[rng.random(Y.shape) < 0.05] = np.nan
    data = rng.uniform(2, 3, count).astype(np.float32), Y.astype(np.float32)
    name = "the CPU, run as a GPU" if device == cpu else device.device_kind
    print(f"{count:,} series of 192 steps in float32, on {name}")

    times, worst = {}, 0.0
    for label in list(TASKS)[: 1 if options.quick else None]:
        expected, _, usual = timed(TASKS[label], data, cpu)
        with forcing(accelerator=True) if device == cpu else contextlib.nullcontext():
            found, first, second = timed(TASKS[label], data, device)
        error = np.max(abs(found - expected)) / np.max(abs(expected))
        times[label], worst = (usual, second), np.maximum(worst, error)
        print(
            f"{label:18} {second:.4f} s, first {first:.1f} s; CPU {usual:.4f} s; off by {error:.0e}"
        )

    figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
    for shift, seconds, label in zip(
        (-0.2, 0.2), np.transpose([*times.values()]), ("CPU", name), strict=True
    ):
        ax.barh(np.arange(len(times)) + shift, seconds, 0.4, label=label)
    ax.set(yticks=range(len(times)), yticklabels=list(times), xscale="log", xlabel="seconds")
    ax.legend()
    figure.savefig(options.out / "gpu_check.png", dpi=120)
    if not worst < 1e-3:
        raise SystemExit("The answers differ by more than float32 explains.")
    print("The answers agree.")


if __name__ == "__main__":
    main()
