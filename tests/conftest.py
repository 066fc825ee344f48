"""Tests run in float64 with JAX at its strictest; the `dtype` fixture adds float32."""

import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxkf._switches import compiler

# Compiling is most of the suite's time, and these flags cut it to a fraction. But users get
# another program, so `pytest -m optimised` runs the tests with that mark without them.
FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,while-loop-constant-sinking,"
    "post_scatter_expansion_simplification",
    *(["--xla_cpu_use_fusion_emitters=false"] if jax.__version_info__ < (0, 11) else []),
]
MAPS = Path("/proc/self/maps")
gc.set_threshold(100_000)  # Tracing makes many objects and little garbage.

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["JAXKF_CACHE"] = os.environ.get("JAXKF_TEST_CACHE", "off")  # Never the user's own.


def pytest_configure(config):
    if config.option.markexpr != "optimised":
        os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        marker = item.get_closest_marker("slow_except")
        if marker and not any(text in item.callspec.id for text in marker.args):
            item.add_marker(pytest.mark.slow)
        marker = item.get_closest_marker("thorough_for")
        if marker and any(item.callspec.id.startswith(text) for text in marker.args):
            item.add_marker(pytest.mark.thorough)
        if item.get_closest_marker("thorough"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="session")
def loaded_compiler():
    """Check the compiler first, so that no test counts that among its own compilations."""
    compiler()


@pytest.fixture(autouse=True, scope="module")
def forget_programs():
    """Modules share programs, until those hold a third of the memory maps that Linux allows."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    """Run a test in each precision, float32 with x64 off as JAX's users have it."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def lenient():
    """JAX's default promotion rules, for code of other libraries."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(scope="session")
def reference_data():
    """The folder of reference data, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        reason = "the reference data are not in ../shared/data"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return folder


@pytest.fixture
def compilations():
    """A list that grows by one for every program that XLA compiles during the test."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
