"""A write that fails or is stopped leaves the old file, no draft, and no traceback."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import jaxkf

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and limits on files")

_PREAMBLE = """
import functools, os, resource, signal
from pathlib import Path
import polars as pl
from jaxkf._cli import writing

def write(name, rows):
    frame = pl.DataFrame({"mean": [at**0.5 for at in range(rows)]})
    path = Path(name)
    writing.write_all({path: functools.partial(writing.write_table, frame, path.suffix)})
"""


def run_in(folder, script):
    """Run a script whose working folder is also the one for temporary files."""
    return subprocess.run(
        [sys.executable, "-B", "-X", "dev", "-c", _PREAMBLE + script],
        cwd=folder,
        env=os.environ
        | {"PYTHONPATH": str(Path(jaxkf.__file__).parents[1]), "TMPDIR": str(folder)},
        capture_output=True,
        text=True,
    )


def test_a_full_disk_gets_a_message_with_the_path(tmp_path):
    # A long workbook fails among its rows, and a short one only while it is packed.
    cases = [("a.xlsx", 3000), ("b.xlsx", 3), ("a.parquet", 3000), ("a.csv", 3000), ("b.csv", 90)]
    (tmp_path / "a.xlsx").write_text("from yesterday")
    script = f"""
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
for case in {cases}:
    try:
        write(*case)
    except ValueError as error:
        print(error)
"""
    result = run_in(tmp_path, script)
    assert result.stdout.splitlines() == [f"cannot write {x}: File too large" for x, _ in cases]
    assert result.stderr == ""
    assert {x.name: x.read_text() for x in tmp_path.iterdir()} == {"a.xlsx": "from yesterday"}


@pytest.mark.parametrize(
    ("name", "during", "stop"),
    [("a.xlsx", "writing._write_cell", "SIGTERM"), ("a.parquet", "os.fsync", "SIGHUP")],
)
def test_a_signal_to_stop_leaves_no_draft(tmp_path, name, during, stop):
    (tmp_path / name).write_text("from yesterday")
    script = f"""
signal.signal(signal.{stop}, signal.SIG_DFL)
{during} = lambda *_: signal.raise_signal(signal.{stop})
write({name!r}, 9)
"""
    result = run_in(tmp_path, script)
    assert (result.returncode, result.stderr) == (128 + getattr(signal, stop), "")
    assert {x.name: x.read_text() for x in tmp_path.iterdir()} == {name: "from yesterday"}
