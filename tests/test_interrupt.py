"""Ctrl-C ends the command as the shell expects."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxkf

# The signal arrives as XLA begins to compile, which it does on threads of its own.
SCRIPT = """
import os, signal, threading, jax
from jaxkf._cli import main

def listen(event, duration, **details):
    if event.endswith("jaxpr_to_mlir_module_duration") and "chunk" in details["fun_name"]:
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()

signal.signal(signal.SIGINT, signal.default_int_handler)
jax.monitoring.register_event_duration_secs_listener(listen)
main()
"""


@pytest.mark.slow
def test_ctrl_c_while_compiling_exits_with_130(tmp_path):
    (table := tmp_path / "y.csv").write_text("y\n" + "".join(f"{i * i % 7}\n" for i in range(40)))
    root = Path(jaxkf.__file__).parents[1]
    environment = {**os.environ, "PYTHONPATH": str(root), "JAXKF_CACHE": "off"}
    command = [sys.executable, "-c", SCRIPT, "fit", table]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 130 and "Traceback" not in done.stderr, done.stderr
