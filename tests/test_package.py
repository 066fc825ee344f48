"""The package as a whole: what importing it does, and which way its imports point."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxkf

PACKAGE = Path(jaxkf.__file__).parent
ROOMS = [  # each may import its own row and those before it
    "_pytree _inputs _status _extras _linalg _moved",
    "_running",
    "_gaussian",
    "_optimiser",
    "basis recursive _regression rules _statespace _nonlinear _components components"
    " diagnostics _fitting",
    "_batch",
    "_public _stored plots tables _tables _cli",
]


def test_imports_point_down():
    level = {name: row for row, names in enumerate(ROOMS) for name in names.split()}
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                rooms = {name.split(".")[0] for name in names} & level.keys()
                upward += [(parts, room) for room in rooms if level[room] > level[parts[0]]]
    assert not upward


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
