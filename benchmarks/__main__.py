"""Run the benchmarks, each in a process of its own and with a time limit."""

import argparse
import importlib
import os
import platform
import subprocess
import sys

SUITES = (
    "first_call",
    "second_run",
    "regression",
    "filtering",
    "large",
    "fitting",
    "naive_starts",
    "forecasting",
    "real_series",
    "arima",
    "gaussian_process",
    "families",
    "factors",
    "system",
    "network",
    "single_steps",
    "switching",
    "nonlinear",
    "parallel",
    "scale",
    "command",
)


def run_here(suite: str) -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0]
    print(
        f"\n## {suite}: {jax.device_count()} × {device.device_kind} ({device.platform}), "
        f"{os.cpu_count()} cores, JAX {jax.__version__}, Python {platform.python_version()}",
        flush=True,
    )
    importlib.import_module(f"benchmarks.{suite}").main()


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--limit", type=float, default=1800, help="seconds allowed to a suite")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no suite is named {', '.join(sorted(unknown))}")
    failed = False
    for suite in options.suites or SUITES:
        if options.here:
            run_here(suite)
            continue
        command = [sys.executable, "-m", "benchmarks", "--here", suite]
        try:
            failed |= subprocess.run(command, timeout=options.limit).returncode != 0
        except subprocess.TimeoutExpired:
            print(f"{suite} was stopped after {options.limit:g} s", file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
