"""Several simulated devices, and two processes on loopback, against one device in this process."""

import os
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxkf

from . import worker


def launch(task, folder, processes, devices):
    """Run the worker in some processes, and give the exit status and output of each."""
    environment = {k: v for k, v in os.environ.items() if "_proxy" not in k.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    environment["PYTHONPATH"] = str(Path(jaxkf.__file__).parents[1])
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    with ExitStack() as stack:
        started = []
        for process in range(processes):
            cluster = [port, str(process)] if processes > 1 else []
            log = stack.enter_context((folder / f"{process}.log").open("w"))
            command = [sys.executable, worker.__file__, task, folder, *cluster]
            started.append(subprocess.Popen(command, env=environment, stdout=log, stderr=log))
            stack.callback(started[-1].wait)
            stack.callback(started[-1].kill)
        codes = [process.wait(240) for process in started]
    return [(code, (folder / f"{at}.log").read_text()) for at, code in enumerate(codes)]


@pytest.fixture(scope="module")
def alone():
    y, one = worker.panel(), jax.local_devices()[:1]
    shared = jaxkf.fit_shared(jaxkf.components.level(), y, devices=one)
    return jax.jit(jax.vmap(worker.fit_one))(y), worker.figures(shared)


@pytest.mark.parametrize(("processes", "devices"), [(1, 4), (2, 2)])
@pytest.mark.slow
@pytest.mark.thorough_for("1-4")
def test_every_process_gets_the_results_of_one_device(tmp_path, alone, processes, devices):
    each, shared = alone
    assert (each[:, -1] == 0).sum() == 36 and shared[-1] == 0
    for process, (code, output) in enumerate(launch("fits", tmp_path, processes, devices)):
        assert code == 0, output
        with np.load(tmp_path / f"{process}.npz") as found:
            for count in (0, 1, 3, 16, 17, 37):
                np.testing.assert_allclose(found[str(count)], each[:count], 1e-7, 1e-9)
            np.testing.assert_allclose(found["shared"], shared, 1e-7)
            np.testing.assert_array_equal(found["large"], np.arange(7.0)[:, None].repeat(50_000, 1))
            text = str(found["text"])
        assert f"num_partitions={devices}" in text and " while(" in text
        assert not re.search("all-reduce|all-gather|all-to-all|reduce-scatter|collective-", text)


@pytest.mark.slow
def test_a_fault_in_one_process_is_raised_in_both_and_they_go_on(tmp_path):
    (first_code, first), (second_code, second) = launch("faults", tmp_path, 2, 1)
    assert first_code == second_code == 0, first + second
    assert all("different arguments" in text and "then 192.0" in text for text in (first, second))
    assert "the batch failed in process 1" in first and "the disk is gone" in second
    assert "the batch failed in process 0" in second and "interrupted" in first


@pytest.mark.thorough
def test_chosen_devices_and_meshes(tmp_path):
    ((code, output),) = launch("placed", tmp_path, 1, 2)
    assert code == 0, output


@pytest.mark.parametrize("victim", [0, 1])
@pytest.mark.slow
@pytest.mark.thorough_for("1")
def test_if_one_process_dies_the_other_ends_with_an_error(tmp_path, victim):
    code, output = launch(f"dies:{victim}", tmp_path, 2, 1)[1 - victim]
    seconds = time.time() - float((tmp_path / "death").read_text())
    print(f"the survivor ended after {seconds:.1f} s")
    assert code != 0 and "finished" not in output
    assert re.search("error|unhealthy|failed", output, re.IGNORECASE)
    assert seconds < 3 * worker.HEARTBEAT  # the time that the manual promises
