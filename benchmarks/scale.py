"""A million local-level fits from a memory-mapped file."""

import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import numpy as np
import psutil

import jaxkf

from .timing import against, table

STEPS, COUNTS = 100, (100_000, 1_000_000)
TRUTH = {"level_var": 0.25, "observation_var": 1.0}


@contextmanager
def peak_memory(pid: int | None = None) -> Iterator[dict[str, int]]:
    """Watch a process's most bytes: all that are `resident`, and those that no file backs."""
    process, peaks, done = psutil.Process(pid), {"resident": 0, "own": 0}, threading.Event()

    def watch() -> None:
        with suppress(psutil.Error):
            while True:
                now = process.memory_info()
                peaks["resident"] = max(peaks["resident"], now.rss)
                peaks["own"] = max(peaks["own"], now.rss - getattr(now, "shared", 0))
                if done.wait(0.02):
                    return

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def simulate(path: Path, count: int) -> np.memmap:
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        for start in range(0, count, 10_000):
            shape = min(10_000, count - start), STEPS
            level = rng.normal(0, TRUTH["level_var"] ** 0.5, shape).cumsum(axis=1)
            (level + rng.normal(0, TRUTH["observation_var"] ** 0.5, shape)).tofile(file)
    return np.memmap(path, np.float64, "r", shape=(count, STEPS))


def main(counts: tuple[int, int] = COUNTS) -> None:
    spec = jaxkf.components.level()
    run = jaxkf.batch(lambda y: jaxkf.fit(spec, y))
    rows, costs = [], []
    with tempfile.TemporaryDirectory() as folder:
        series = simulate(Path(folder, "series"), max(counts))
        start = time.perf_counter()
        run(series[: min(counts) // 5])  # too many to be padded, like the runs that are timed
        compilation = time.perf_counter() - start
        for count in counts:
            with peak_memory() as memory:
                start = time.perf_counter()
                fits = jax.block_until_ready(run(series[:count]))
                seconds = time.perf_counter() - start
            for name, truth in TRUTH.items():
                np.testing.assert_allclose(np.mean(np.asarray(fits.params[name])), truth, rtol=0.05)
            costs.append(seconds / count)
            sizes = (f"{memory[kind] / 1e9:.2f}" for kind in ("own", "resident"))
            converged = f"{np.mean(np.asarray(fits.ok)):.3%}"
            rows.append(
                [f"{count:,}", f"{seconds:.1f}", f"{1e6 * costs[-1]:.1f}", *sizes, converged]
            )
        del series
    table(
        f"Local-level fits of {STEPS} steps from a memory-mapped file",
        ["series", "s", "µs a series", "GB, own", "GB with the file's pages", "converged"],
        rows,
    )
    print(f"\nThe first call, with its compilation: {compilation:.1f} s")
    print(f"Cost a series, large against small: {against(costs[1] / costs[0], 1.3, at_most=True)}")
    verdict = "met" if memory["resident"] < 2e9 else "MISSED"
    print(f"Peak memory: {memory['resident'] / 1e9:.2f} GB (< 2 GB {verdict})")
