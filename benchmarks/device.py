"""Run jaxkf on a GPU in float32, check every answer against the CPU's in float64, and time both.

It needs only the core's dependencies, and no install. Each measurement has a process of its own,
so that one which crashes or hangs spoils nothing else. Several processes compile at once, but
only one at a time takes its later, timed calls.
"""

import argparse
import contextlib
import fcntl
import os
import pickle
import platform
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkf._switches import forcing

from .device_rows import MONTHLY, PEER, ROWS, Row
from .timing import measure

ROOT = Path(__file__).resolve().parents[1]
CORES = os.cpu_count() or 1
# Whatever is unfinished by then is stopped. Fewer cores than 16 get more time in proportion.
TIME_LIMIT_SECONDS = 460 * max(16 / CORES, 1)
QUICK_SERIES, QUICK_STEPS = 32, 48
SIMULATED_SERIES = 64
HEADER = [
    "work",
    "series × steps",
    "first s",
    "later s",
    f"{PEER}: first s; later s",
    "CPU later s",
]
HEADER += ["series that agree", "median; worst error", "verdict"]


class Measured(NamedTuple):
    answer: Any
    first: float
    later: float


def size_of(row: Row, options: argparse.Namespace) -> tuple[int, int]:
    if options.quick:
        return min(row.series, QUICK_SERIES), QUICK_STEPS
    # A CPU runs some of the GPU's programs very slowly, so only the fits keep all their series.
    is_cut = options.simulate and not row.on_host
    return min(row.series, SIMULATED_SERIES) if is_cut else row.series, row.steps


def measure_here(row: Row, side: str, options: argparse.Namespace, turns: Path) -> Measured:
    """One side of a row: "ours" or the "peer" on the accelerator, or ours on the "cpu"."""
    dtype = np.float64 if side == "cpu" else np.float32
    jax.config.update("jax_enable_x64", side == "cpu")
    if side == "peer":  # A GPU would otherwise round its products to three digits.
        jax.config.update("jax_default_matmul_precision", "highest")
    function = row.peer if side == "peer" else row.ours
    simulated = options.simulate and side == "ours"
    with turns.open("a") as lock, forcing(**({"accelerator": True} if simulated else {})):
        fcntl.flock(lock, fcntl.LOCK_SH)
        data = [x.astype(np.float32).astype(dtype) for x in row.data(*size_of(row, options))]
        data = data if row.on_host else jax.block_until_ready(jax.device_put(data))
        first = measure(lambda: function(*data), repeats=0)
        fcntl.flock(lock, fcntl.LOCK_EX)
        # A slow call is timed once, since the other processes wait. A quick one is repeated.
        later = measure(lambda: function(*data), repeats=0)
        if later.wall < 1:
            later = measure(lambda: function(*data), budget=0.5)
    return Measured(jax.tree.map(np.asarray, first.result), first.wall, later.wall)


def measure_apart(
    name: str, side: str, options: argparse.Namespace, folder: Path, deadline: float
) -> Measured | str:
    """`measure_here` in a new process, or else why it failed."""
    result = folder / f"{list(ROWS).index(name)}-{side}.pickle"
    flags = [f"--{flag}" for flag in ("quick", "simulate") if getattr(options, flag)]
    command = [sys.executable, "-m", "benchmarks.device", *flags, "--worker", name, side, result]
    on_cpu = {"JAX_PLATFORMS": "cpu"} if side == "cpu" or options.simulate else {}
    try:
        done = subprocess.run(
            command,
            cwd=ROOT,
            env=os.environ | on_cpu,
            stderr=subprocess.PIPE,
            text=True,
            timeout=max(deadline - time.monotonic(), 0),
        )
    except subprocess.TimeoutExpired:
        return "out of time"
    if done.returncode:
        print(f"{name} ({side}) failed:\n{done.stderr[-3000:]}", file=sys.stderr, flush=True)
        return f"exit status {done.returncode}"
    return Measured(*pickle.loads(result.read_bytes()))


def judged(row: Row, sides: dict[str, Measured | str]) -> tuple[list[str], bool]:
    """A row's cells from its times on, and whether it passed. A peer's failure is not ours."""
    ours, cpu, peer = sides["ours"], sides["cpu"], sides.get("peer", "–")
    times = ["–", "–"] if isinstance(ours, str) else [f"{ours.first:.1f}", f"{ours.later:.3g}"]
    if isinstance(ours, str) or isinstance(cpu, str):
        cause = ours if isinstance(ours, str) else f"on the CPU, {cpu}"
        return [*times, "–", "–", "–", "–", f"FAILED: {cause}"], False

    def share_within_tolerance(side: Measured) -> float:
        return float(np.mean(row.error(side.answer, cpu.answer) <= row.tolerance))

    if isinstance(peer, Measured):
        doubt = "" if share_within_tolerance(peer) >= row.least_share else ", and disagrees"
        peer = f"{peer.first:.1f}; {peer.later:.3g} ({peer.later / ours.later:.2g}× ours{doubt})"
    errors, share = row.error(ours.answer, cpu.answer), share_within_tolerance(ours)
    # An answer that is NaN is a failure even among the few that may differ.
    agrees = share >= row.least_share and not np.isnan(errors).any()
    spread = f"{np.median(errors):.0e}; {errors.max():.0e}"
    verdict = "agrees" if agrees else "DISAGREES"
    return [*times, peer, f"{cpu.later:.3g}", f"{share:.1%}", spread, verdict], agrees


def run(options: argparse.Namespace, device_name: str) -> bool:
    """Write the table as its rows are finished, and return whether all of them agree."""
    deadline, passed = time.monotonic() + TIME_LIMIT_SECONDS, True
    names = [name for name in ROWS if options.only in name]
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        files = [sys.stdout]
        if options.out:
            files.append(stack.enter_context(options.out.open("w", encoding="utf-8")))
        pool = ThreadPoolExecutor(max(CORES // 2, 2))
        stack.callback(pool.shutdown, cancel_futures=True)

        def write(line: str) -> None:
            for file in files:
                print(line, file=file, flush=True)

        jobs = {
            name: {
                side: pool.submit(measure_apart, name, side, options, folder, deadline)
                for side in ("ours", "cpu", *(["peer"] if ROWS[name].peer else []))
            }
            for name in names
        }
        versions = f"JAX {jax.__version__}, Python {platform.python_version()}"
        write(f"{device_name}; {CORES} CPU cores, {versions}. The monthly series are {MONTHLY}.\n")
        write(f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|")
        for name, sides in jobs.items():
            cells, agrees = judged(ROWS[name], {side: job.result() for side, job in sides.items()})
            series, steps = size_of(ROWS[name], options)
            write(f"| {name} | {series:,} × {steps:,} | {' | '.join(cells)} |")
            passed &= agrees
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument(
        "only", nargs="?", default="", help="a part of the names of the rows to run"
    )
    parser.add_argument("--out", type=Path, help="a file for the table, or a folder for device.md")
    parser.add_argument("--quick", action="store_true", help="every row, on a few short series")
    parser.add_argument("--simulate", action="store_true", help="run the GPU's programs on the CPU")
    parser.add_argument("--worker", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    # JAX would otherwise give most of the card's memory to the first process.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if options.worker:
        name, side, result = options.worker
        measured = measure_here(ROWS[name], side, options, Path(result).with_name("turns"))
        Path(result).write_bytes(pickle.dumps(tuple(measured)))
        return
    if not any(options.only in name for name in ROWS):
        parser.error(f"no row has {options.only!r} in its name; they are: {'; '.join(ROWS)}")
    if not options.simulate and jax.default_backend() == "cpu":
        sys.exit(
            "JAX finds no accelerator. Install it for yours, or pass --simulate to use the CPU"
        )
    if options.out:
        options.out = options.out / "device.md" if options.out.is_dir() else options.out
        options.out.parent.mkdir(parents=True, exist_ok=True)
    simulated = "The GPU's programs on a CPU, whose times say nothing of a GPU"
    if not run(options, simulated if options.simulate else jax.devices()[0].device_kind):
        sys.exit("Some rows failed, or disagree with the CPU.")


if __name__ == "__main__":
    main()
