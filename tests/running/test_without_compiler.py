"""Without the compiler, or any part of JAX that it leans on, the numbers are the same."""

import ast
import importlib
import json
import os
import shutil
import subprocess
import sys
import traceback
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import _switches
from jaxkf._gaussian import kalman
from jaxkf._running import Effort, programs

from ..statespace import joint
from . import public_calls

PACKAGE = Path(jaxkf.__file__).parent
COMPILER = "jaxkf._running.compiler"


def internal_names():
    """Each ``module.name`` that the compiler looks up in JAX, with the module's full name."""
    tree = ast.parse((PACKAGE / "_running" / "compiler" / "internals.py").read_text("utf-8"))
    imports = [node for node in tree.body if isinstance(node, ast.ImportFrom)]
    modules = {x.name: f"{node.module}.{x.name}" for node in imports for x in node.names}
    values = [node.value for node in tree.body if isinstance(node, ast.Assign)]
    for attribute in (x for value in values for x in getattr(value, "elts", [value])):
        module = ast.unparse(attribute.value)
        yield modules.get(module, module), attribute.attr


@pytest.fixture
def unloaded(monkeypatch):
    """The package as it is before it first asks for the compiler."""
    monkeypatch.setattr(_switches, "_loaded", [])
    monkeypatch.delenv("JAXKF_COMPILER", raising=False)
    for name in [name for name in sys.modules if name.startswith(COMPILER)]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.delattr("jaxkf._running.compiler", raising=False)


@pytest.fixture
def no_programs(monkeypatch):
    monkeypatch.setattr(
        programs, "PROGRAMS", {name: programs.Cache(8) for name in programs.PROGRAMS}
    )


def check_a_likelihood():
    parts, y = joint.random_problem(0, n=1, m=1)
    found = jaxkf.log_likelihood(joint.model_of(parts), y)
    assert_allclose(found, joint.posterior(parts, y)[0])


@pytest.mark.parametrize(("module", "name"), list(internal_names()))
def test_an_internal_name_is_missing(module, name, unloaded, monkeypatch):
    # JAX's own code may use the same name, so it is missing only while the compiler is loaded.
    with monkeypatch.context() as patch:
        patch.delattr(importlib.import_module(module), name)
        with pytest.warns(RuntimeWarning, match=f"compiler cannot be used.*{name}"):
            assert _switches.compiler() is None
    assert _switches.compiler() is None  # A second warning would be an error.


def test_a_compiler_that_gives_wrong_numbers_is_not_used(unloaded, no_programs, monkeypatch):
    primitive = importlib.import_module(f"{COMPILER}.primitive")
    right = primitive.vectorized
    monkeypatch.setattr(primitive, "vectorized", lambda *args: [2 * x for x in right(*args)])
    with pytest.warns(RuntimeWarning, match="a check gave") as caught:
        check_a_likelihood()
    assert len(caught) == 1


def test_a_compiler_that_fails_later_gives_way(unloaded, no_programs, monkeypatch):
    assert _switches.compiler()
    monkeypatch.setattr(f"{COMPILER}.primitive.vectorized", None)
    with pytest.warns(RuntimeWarning, match="cannot be used") as caught:
        check_a_likelihood()
    assert len(caught) == 1


def test_an_option_that_xla_refuses_is_dropped(unloaded, no_programs):
    options = importlib.import_module(f"{COMPILER}.options")
    options._ON_A_CPU["xla_cpu_no_such_option"] = True
    check_a_likelihood()
    on_cpu, on_gpu = (options.options_for(x, Effort(optimize=False)) for x in ("cpu", "gpu"))
    assert "xla_backend_optimization_level" in on_cpu and "xla_cpu_no_such_option" not in on_cpu
    assert on_gpu == {"xla_gpu_graph_min_graph_size": 1}


def test_a_rewrite_that_fails_gives_way(unloaded, no_programs, monkeypatch):
    assert _switches.compiler()
    monkeypatch.setattr(f"{COMPILER}.splitting.on_entries", None)
    with pytest.warns(RuntimeWarning, match="cannot be used") as caught:
        check_a_likelihood()
    assert len(caught) == 1


def test_the_update_is_a_short_way_from_the_public_function(no_programs, monkeypatch):
    update, routes = kalman.update, []

    def watched(*args):
        frames = [x for x in traceback.extract_stack() if x.filename.startswith(str(PACKAGE))]
        routes.append([x.name for x in frames])
        return update(*args)

    monkeypatch.setattr(kalman, "update", watched)
    with _switches.forcing(compiler=False):
        check_a_likelihood()
    assert len(routes[0][routes[0].index("log_likelihood") + 1 :]) <= 15, routes[0]


def test_the_switch_turns_it_off_without_a_word(unloaded, monkeypatch):
    monkeypatch.setenv("JAXKF_COMPILER", "off")
    check_a_likelihood()
    assert COMPILER not in sys.modules
    monkeypatch.setenv("JAXKF_COMPILER", "of")
    with pytest.raises(ValueError, match='JAXKF_COMPILER must be "on" or "off"'):
        check_a_likelihood()


@pytest.mark.parametrize("lacking", ["folder", "names"])
@pytest.mark.slow
@pytest.mark.thorough_for("folder")
def test_the_public_functions_in_a_process_without_it(lacking, tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "jaxkf", ignore=shutil.ignore_patterns("__pycache__"))
    # The modules of MLIR are shared with JAX's own lowering, which would break too.
    names = [pair for pair in internal_names() if "stablehlo" not in pair[0]]
    if lacking == "folder":
        shutil.rmtree(tmp_path / "jaxkf" / "_running" / "compiler")
        names = []
    environment = {k: v for k, v in os.environ.items() if k != "JAXKF_COMPILER"}
    done = subprocess.run(
        [sys.executable, "-W", "always", public_calls.__file__, json.dumps(names)],
        env=environment | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Warning") == done.stderr.count("compiler cannot be used") == 1
    found = json.loads(done.stdout)
    for name, expected in public_calls.results().items():
        assert_allclose(found[name], expected, 1e-6, 1e-9, err_msg=name)
