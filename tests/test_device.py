"""The command that checks a GPU cannot pass without one, or with a wrong answer."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

device = pytest.importorskip("benchmarks.device", exc_type=ImportError)  # It needs POSIX's locks.


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_it_fails_without_an_accelerator():
    command = [sys.executable, "-m", "benchmarks.device"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 1 and "no accelerator" in done.stderr


@pytest.mark.parametrize(
    ("found", "verdict"), [(2.0, "agrees"), (2.1, "DISAGREES"), (np.nan, "DISAGREES")]
)
def test_one_wrong_series_fails_a_row(found, verdict):
    ours, cpu = (device.Measured(np.r_[np.ones(999), x], 1.0, 1.0) for x in (found, 2.0))
    cells, passed = device.judged(device.ROWS["trend: likelihood"], {"ours": ours, "cpu": cpu})
    assert cells[-1] == verdict and passed == (verdict == "agrees")


def test_a_row_that_fails_is_written_and_does_not_stop_the_rest(monkeypatch, tmp_path):
    def measure(name, side, *_):
        crashes = (name, side) == ("trend: likelihood", "ours") or side == "peer"
        return "exit status -11" if crashes else device.Measured(np.ones(3), 1.0, 1.0)

    monkeypatch.setattr(device, "measure_apart", measure)
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    monkeypatch.setattr(sys, "argv", ["device", "trend: ", "--simulate", "--out", str(tmp_path)])
    with pytest.raises(SystemExit, match="Some rows failed"):
        device.main()
    rows = (tmp_path / "device.md").read_text("utf-8").splitlines()[-3:]
    verdicts = [row.split("|")[-2].strip() for row in rows]
    assert verdicts == ["FAILED: exit status -11", "agrees", "agrees"]
