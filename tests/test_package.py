"""The package as a whole: what importing it does, and which way its imports point."""

import ast
import functools
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxkf

PACKAGE = Path(jaxkf.__file__).parent
LAYERS = [  # Each may import from its own row and those before it.
    "_stored _switches _pytree _linalg _inputs _status _extras",
    "_running",
    "_precision",
    "_gaussian",
    "_optimiser rules",
    "basis recursive _regression _statespace",
    "_nonlinear diagnostics families",
    "_components components",
    "_fitting",
    "_auto",
    "_batch",
    "_public _moved plots tables _tables _cli",
]


def module_of(parts):
    """The name of the module at a dotted path, or None if that is a name inside a module."""
    path = PACKAGE.joinpath(*parts)
    return ".".join(parts) if path.is_dir() or path.with_suffix(".py").exists() else None


@functools.cache
def imports():
    """For each module of the package, those that it imports, wherever in the file it does so."""
    found = {}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        own = found.setdefault(".".join(parts).removesuffix(".__init__"), set())
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
                own |= {module_of((*source, x.name)) or ".".join(source) for x in node.names} - {""}
        named = re.findall(r'import_module\("jaxkf\.([\w.]+)"', path.read_text("utf-8"))
        own |= set(named)
    return found


def test_imports_point_down():
    level = {name: row for row, names in enumerate(LAYERS) for name in names.split()}
    pairs = [(a, b) for a, others in imports().items() for b in others]
    assert not [(a, b) for a, b in pairs if level[b.split(".")[0]] > level[a.split(".")[0]]]


@pytest.mark.parametrize("depth", [1, 9], ids=["folders", "files"])
def test_imports_go_in_no_circle(depth):
    def cut(name):
        return ".".join(name.split(".")[:depth])

    graph = graphlib.TopologicalSorter()
    for name, others in imports().items():
        graph.add(cut(name), *set(map(cut, others)) - {cut(name)})
    graph.prepare()  # This raises an error that names the circle.


@pytest.mark.parametrize(
    ("folder", "importers"),
    [
        ("_running.compiler", set()),
        (
            "_statespace.shortcuts",
            {"_statespace.dispatch", "_statespace.inference", "_statespace.terms"},
        ),
    ],
)
def test_the_mathematics_imports_no_tuning(folder, importers):
    found = {name for name, others in imports().items() if any(folder in x for x in others)}
    assert {name for name in found if not name.startswith(folder)} == importers


def test_the_source_of_every_public_name_can_be_read():
    for name in jaxkf.__all__:
        thing = getattr(jaxkf, name)
        assert inspect.ismodule(thing) or name in inspect.getsource(thing)


def test_the_garbage_collector_is_left_alone():
    assert not [x for x in PACKAGE.rglob("*.py") if re.search(r"\bgc\b", x.read_text("utf-8"))]


def test_the_core_needs_no_extra_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
sys.modules.update(dict.fromkeys("matplotlib narwhals polars pandas typer statsmodels".split()))
from jaxkf import *
assert {key: jax.config.values[key] for key in before} == before
print(Gaussian(0, 4).std)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent, capture_output=True)
    assert done.stdout.strip() == b"[2.]", done.stderr.decode()


@pytest.mark.parametrize("imports", ["import jax, jaxkf", "import jaxkf, jax"])
def test_a_first_call_under_jit_makes_nothing_be_traced_again(imports):
    script = f"""
{imports}
traces = []
@jax.jit
def other(q):
    traces.append("other")
    return 2 * q
@jax.jit
def value(q):
    traces.append("value")
    return jaxkf.log_likelihood(jaxkf.LinearModel(1.0, q, 1.0, 1.0), [1.0, 2.0])
other(1.0), value(1.0), value(2.0), other(2.0)
print(*traces)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent, capture_output=True)
    assert done.stdout.strip() == b"other value", done.stderr.decode()
