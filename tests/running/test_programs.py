"""The programs that are kept, and the lengths that share one."""

import gc

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf
from jaxkf import _running as running
from jaxkf._running import programs


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad])
def test_old_programs_are_freed(transform, monkeypatch):
    for cache in programs.PROGRAMS.values():
        monkeypatch.setattr(cache, "capacity", 3)
    total = running.jit(lambda power, x: jnp.sum(x**power), static_argnums=0)

    def live_after(lengths):
        for n in lengths:
            transform(lambda x: total(2, x))(np.ones(n))
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    assert live_after(range(1, 6)) == live_after(range(6, 14))


def test_the_program_in_use_stays(compilations, monkeypatch):
    for cache in programs.PROGRAMS.values():
        monkeypatch.setattr(cache, "capacity", 3)
    total = running.jit(jnp.sum)
    for n in range(2, 8):
        assert (total(np.ones(1)).item(), total(np.ones(n)).item()) == (1, n)
    assert len(compilations) == 7


def test_nearby_lengths_share_one():
    lengths = np.array([running.padded_length(n) for n in range(1, 20_000)])
    assert np.all(lengths >= np.arange(1, 20_000))
    assert np.all(lengths[47:] <= 4 / 3 * np.arange(48, 20_000))
    assert len(set(lengths[99:1099])) <= 12
    assert all(running.padded_length(int(n)) == n for n in set(lengths))
    assert jax.jit(lambda: running.padded_length(100))() == 100


def test_padding_and_trimming_compile_nothing(compilations):
    x = jax.device_put(np.arange(6.0).reshape(3, 2))
    assert np.isnan(running.padded(x, 5)[3:]).all()
    assert running.padded(x, 3, None, axis=1).tolist() == [[0, 1, 1], [2, 3, 3], [4, 5, 5]]
    assert running.trimmed({"x": x}, 2, 1)["x"].tolist() == [[2, 3]]
    assert not compilations


@pytest.mark.parametrize(
    "call",
    [
        jaxkf.diagnostics.ljung_box,
        jaxkf.diagnostics.normality,
        jaxkf.diagnostics.nis,
        lambda x: jaxkf.diagnostics.nees(x[:, None], np.ones((len(x), 1, 1))),
        lambda x: jaxkf.basis.custom(x, lambda t: [1, jnp.sin(len(x) * t)]),
    ],
)
def test_small_functions_share_programs_too(call, compilations):
    x = np.random.default_rng(0).normal(size=40)
    call(x[:35])
    compilations.clear()
    padded = call(x)
    assert not compilations
    jax.tree.map(np.testing.assert_allclose, padded, jax.jit(call)(x))
