"""The README, the manual, the docstrings and the examples all run."""

import doctest
import importlib
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxkf

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
MODULES = [module.name for module in pkgutil.walk_packages(jaxkf.__path__, "jaxkf.")]
# These are compiled as users have it; the rest share the suite's quicker compiler setting.
OPTIMISED = {"batch_fit", "nile_nuts"}


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow_except("architecture")
def test_pages_run(page, lenient, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # A newcomer has JAX's default precision, unless the page itself turns x64 on.
    is_for_newcomers = page.stem in ("README", "index", "many-series", "tracker", "network")
    with jax.enable_x64(not is_for_newcomers):
        exec(compile("\n".join(code_of(page)), page.name, "exec"), {})
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"NOT_FINITE|NOT_CONVERGED|INVALID|False", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\(([^)#:]+)[^)]*\)", text)
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    listed = re.findall(r"^::: jaxkf\.(\w+)$", text, re.MULTILINE)
    assert sorted(listed) == sorted([*jaxkf.__all__, "tables", "plots"])


def test_the_gallery_shows_every_example():
    shown = re.findall(r"\(pictures/(\w+)\.png\)", (ROOT / "docs/gallery.md").read_text("utf-8"))
    assert sorted(shown) == sorted(example.stem for example in EXAMPLES)


def examples_in(name):
    names = {"jaxkf": jaxkf, "jax": jax, "jnp": jax.numpy, "np": np}
    found = doctest.DocTestFinder().find(importlib.import_module(name), globs=names)
    return [test for test in found if test.examples]


# The examples in these modules compile programs that no other test shares.
SLOW = {
    "jaxkf._regression.fitting",
    "jaxkf.recursive",
    "jaxkf._auto.rule",
    "jaxkf._fitting.fits",
    "jaxkf._optimiser.declaring",
    "jaxkf.tables",
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in MODULES if examples_in(x)],
)
def test_docstrings(name, lenient):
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
