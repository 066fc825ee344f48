"""Programs on disk. Forgetting those in memory stands in for a new process, except at the end."""

import collections
import dataclasses
import json
import os
import shutil
import subprocess
import sys
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf
from jaxkf import components
from jaxkf._running import identity, programs, store

Y = np.random.default_rng(0).normal(size=(5, 40)).cumsum(axis=1)
LEVEL = jaxkf.LinearModel(1.0, 0.5, 1.0, 2.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXKF_CACHE", str(tmp_path / "kept"))
    return tmp_path / "kept"


@pytest.fixture
def afresh(monkeypatch, compilations):
    """Call something with no programs in memory, and count what it compiles."""

    def run(function, *arguments):
        for name in programs.PROGRAMS:
            monkeypatch.setitem(programs.PROGRAMS, name, programs.Cache(64))
        compilations.clear()
        return jax.tree.map(np.asarray, function(*arguments)), len(compilations)

    return run


def likelihood(y=Y[0]):
    return jaxkf.log_likelihood(LEVEL, y)


def test_a_second_call_neither_traces_nor_compiles(folder, afresh, monkeypatch):
    expected, compiled = afresh(likelihood)
    assert compiled and folder.stat().st_mode & 0o077 == 0
    monkeypatch.setattr(programs, "_jitted", None)
    assert afresh(likelihood) == (expected, 0)
    assert afresh(likelihood, Y[1, :35])[1] == 0


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "another's"])
def test_a_damaged_file_is_replaced(folder, afresh, damage):
    afresh(likelihood, np.tile(Y[0], 3))
    other = next(folder.iterdir()).read_bytes()
    shutil.rmtree(folder)
    expected, _ = afresh(likelihood)
    for path in folder.iterdir():
        start, end = (content := path.read_bytes())[:999], content[1000:]
        flipped = start + bytes([content[999] ^ 1]) + end
        path.write_bytes({"empty": b"", "cut": start, "flipped": flipped}.get(damage, other))
    assert afresh(likelihood) == (expected, 1)
    assert afresh(likelihood) == (expected, 0)


@pytest.mark.parametrize("obstacle", ["a file", "a full disk", "no serializing", "shared", "off"])
def test_a_store_that_cannot_be_used_costs_only_time(folder, afresh, monkeypatch, obstacle):
    def fail(*arguments):
        raise OSError(28, "No space left on device")

    if obstacle == "a file":
        folder.touch()
    elif obstacle == "a full disk":
        monkeypatch.setattr(os, "replace", fail)
    elif obstacle == "no serializing":
        monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    elif obstacle == "shared":
        folder.mkdir()
        folder.chmod(0o777)
    else:
        monkeypatch.setenv("JAXKF_CACHE", "off")
        monkeypatch.chdir(folder.parent)
    assert_allclose(afresh(likelihood)[0], jax.jit(likelihood)(Y[0]), 1e-12)
    assert not [x for x in folder.parent.rglob("*") if x != folder]


def test_the_programs_used_longest_ago_make_way(folder, monkeypatch):
    made, rng = [], np.random.default_rng(0)
    monkeypatch.setattr(store, "MAX_BYTES", 3500)
    for key in "abcadab":
        store.remembered(key, lambda key=key: made.append(key) or rng.bytes(1000))
        time.sleep(0.02)
    assert "".join(made) == "abcdb"
    assert sum(x.stat().st_size for x in folder.iterdir()) <= 3500


def test_writers_at_once_never_show_half_a_file(folder, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 200_000)
    things = [np.random.default_rng(i).bytes(50_000) for i in range(8)]
    with ThreadPoolExecutor(8) as pool:
        found = pool.map(lambda i: store.remembered(i % 8, lambda: things[i % 8]), range(400))
    assert list(found) == things * 50


def test_no_observations_reach_the_disk(folder, afresh):
    counts = np.random.default_rng(0).integers(10**6, 10**7, 40)

    def seen_through_counts(x):
        return x + jnp.sum(jnp.sin(x * jnp.asarray(counts).astype(float)))

    model = jaxkf.NonlinearModel(jnp.sin, 1.0, seen_through_counts, 1.0, jaxkf.Gaussian(0.0, 1.0))
    afresh(jaxkf.log_likelihood, model, Y[0])
    afresh(jaxkf.batch(lambda y: likelihood(y) + likelihood(Y[0]) + likelihood(y * Y[1])), Y)
    stored = b"".join(zlib.decompress(x.read_bytes()) for x in folder.iterdir())
    assert len(stored) > 10_000
    for value in *Y[:2].ravel(), *counts, *counts.astype(float):
        assert value.tobytes() not in stored


def test_what_may_differ_in_another_process_has_no_name():
    @dataclasses.dataclass(frozen=True)
    class Own:
        value: int

    for thing in object(), Own(1), Own, lambda: 0, likelihood, np.array([None]):
        with pytest.raises(identity.Unidentified):
            identity.digest((1, [thing]))
    pairs = [collections.namedtuple("Pair", fields)(1, 2) for fields in ("a b", "b a")]
    alike = [
        1,
        1.0,
        True,
        "1",
        (1,),
        [1],
        ((1,), 2),
        ((1, 2),),
        np.ones(1),
        np.ones(1, "f"),
        *pairs,
    ]
    assert len(set(map(identity.digest, alike))) == len(alike)


def test_a_function_with_a_callback_is_compiled_each_time(folder, afresh):
    def shifted(by):
        def one(y):
            return likelihood(y) + jax.pure_callback(lambda: np.float64(by), LEVEL.prior.mean[0])

        return jaxkf.batch(one)(Y)

    assert_allclose(afresh(shifted, 5)[0], afresh(shifted, 3)[0] + 2)


@pytest.mark.slow
@pytest.mark.parametrize("features", ["closed over", "shared", "own"])
def test_batches_of_nearby_lengths_share_their_fit(folder, afresh, features, monkeypatch):
    X = np.random.default_rng(1).normal(size=(40, 2))

    def one(y, x):
        fit = jaxkf.fit(components.level() + components.regression(x), jnp.exp(y / 9))
        return fit.log_likelihood, fit.params

    def run(series, steps):
        y, x = Y[:series, :steps], X[:steps]
        if features == "closed over":
            return jaxkf.batch(lambda y: one(y, x))(y)
        if features == "shared":
            return jaxkf.batch(one, in_axes=(0, None))(y, x)
        return jaxkf.batch(one)(y, np.stack([x] * series))

    afresh(run, 4, 37)
    monkeypatch.setattr(jaxkf._fitting.fits, "survey", None)  # It cannot be traced again.
    found, _ = afresh(run, 5, 40)
    monkeypatch.undo()
    assert_allclose(found[0], [one(y, X)[0] for y in Y], 1e-8)


def test_a_slow_compilation_says_so_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(programs, "_SECONDS_BEFORE_A_NOTICE", 0.01)
    for is_terminal in False, True:
        monkeypatch.setattr(sys.stderr, "isatty", lambda answer=is_terminal: answer)
        with programs.compiling(object(), "its fit"):
            time.sleep(0.2)
        assert ("compiling its fit" in capsys.readouterr().err) == is_terminal


SCRIPT = """
import json, os, sys
import jax, jax.numpy as jnp, numpy as np
import jaxkf
from jaxkf._running import programs

case = json.loads(sys.argv[1])
for name, value in case["settings"].items():
    jax.config.update(name, value)
weights, order = np.array(case["weights"]), np.array(case["order"])
Y = np.random.default_rng(0).normal(size=(3, 20))
f = eval(f"lambda x: {case['constant']} * jnp.{case['body']}(weights * x[order])")


def results():
    model = jaxkf.NonlinearModel(f, 1.0, jnp.sum, 1.0, jaxkf.Gaussian(np.ones(2), 1.0))
    level = jaxkf.LinearModel(1.0, case["constant"], 1.0, 1.0)

    def one(y):
        noise = jax.random.normal(jax.random.key(0), y.shape)
        return jaxkf.log_likelihood(level, y + noise) + f(y[:2]).sum()

    return [float(jaxkf.log_likelihood(model, Y[0])), *map(float, jaxkf.batch(one)(Y))]


found = results()
os.environ["JAXKF_CACHE"] = "off"
programs.PROGRAMS.update(direct=programs.Cache(64), traced=programs.Cache(64))
print(json.dumps([found, results()]))
"""


@pytest.mark.slow
def test_one_change_at_a_time_between_processes(folder, tmp_path):
    package = shutil.copytree(Path(jaxkf.__file__).parent, tmp_path / "jaxkf")
    case = {"constant": 0.9, "weights": [0.5, 0.7], "order": [0, 1], "body": "sin", "settings": {}}

    def edit_the_source():
        text = (path := package / "_gaussian" / "likelihood.py").read_text("utf-8")
        assert "2 * math.pi" in text
        path.write_text(text.replace("2 * math.pi", "3 * math.pi"), "utf-8")

    rng, seen = np.random.default_rng(0), []
    changes = [
        lambda: case.update(constant=1.0),
        lambda: case.update(weights=list(rng.uniform(size=2))),
        lambda: case.update(order=[1, 0]),
        lambda: case.update(body="tanh"),
        lambda: case["settings"].update(jax_enable_x64=True),
        lambda: case["settings"].update(jax_threefry_partitionable=False),
        edit_the_source,
    ]
    for change in [lambda: None, *rng.permutation(changes)]:
        change()
        command = [sys.executable, "-c", SCRIPT, json.dumps(case)]
        found, expected = json.loads(subprocess.check_output(command, cwd=tmp_path))
        assert_array_equal(found, expected)
        assert found not in seen
        seen.append(found)
    assert len(list(folder.iterdir())) > len(changes)
