"""The README, the manual, the docstrings and the examples all run."""

import doctest
import importlib
import os
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxkf

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
MODULES = [module.name for module in pkgutil.walk_packages(jaxkf.__path__, "jaxkf.")]
# These are compiled as users have it; the rest share the suite's quicker compiler setting.
OPTIMISED = {"batch_fit", "neural_filter", "nile_nuts"}


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow_except("architecture")
def test_pages_run(page, lenient, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(page.name != "README.md"):
        exec(compile("\n".join(code_of(page)), page.name, "exec"), {})
    printed = capsys.readouterr().out
    assert printed and not re.search(r"NOT_FINITE|NOT_CONVERGED|INVALID", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\(([^)#:]+)[^)]*\)", text)
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_the_reference_is_current():
    builder = runpy.run_path(str(ROOT / "docs" / "reference.py"))
    assert builder["PAGE"].read_text("utf-8") == builder["build"](), "run python docs/reference.py"


def examples_in(name):
    names = {"jaxkf": jaxkf, "jax": jax, "jnp": jax.numpy, "np": np}
    found = doctest.DocTestFinder().find(importlib.import_module(name), globs=names)
    return [test for test in found if test.examples]


# The examples in these modules compile programs that no other test shares.
SLOW = {
    "jaxkf._regression.polynomial",
    "jaxkf.recursive",
    "jaxkf._auto.rule",
    "jaxkf._fitting.shared",
    "jaxkf._optimiser.declaring",
    "jaxkf.tables",
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in MODULES if examples_in(x)],
)
def test_docstrings(name, lenient):
    import matplotlib.pyplot as plt

    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    failures = sum(runner.run(test).failed for test in examples_in(name))
    plt.close("all")
    assert not failures


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.stem)
@pytest.mark.slow
def test_examples_run_and_draw(example, tmp_path):
    quick = ["--quick"] if '"--quick"' in example.read_text("utf-8") else []
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    if example.stem in OPTIMISED:
        del environment["XLA_FLAGS"]
    command = [sys.executable, example, "--out", tmp_path, *quick]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    assert "nan" not in done.stdout.lower().split() and list(tmp_path.glob("*.png"))
