import functools

import jax.numpy as jnp
import numpy as np

from jaxkf._batch import store
from jaxkf._batch.run import batched

X = np.arange(12.0).reshape(4, 3)


def run(folder, name, fn, x=X):
    make = functools.partial(store.stored_program, folder, name)
    return batched(fn, 2, 0, make=make)(x)


def test_a_stored_program_is_neither_traced_nor_compiled(tmp_path, compilations):
    run(tmp_path, "sum", lambda y: {"sum": jnp.sum(y)})
    np.testing.assert_array_equal(run(tmp_path, "sum", lambda y: 1 / 0)["sum"], X.sum(1))
    assert len(compilations) == 1


def test_other_names_shapes_and_code_get_programs_of_their_own(tmp_path, monkeypatch):
    run(tmp_path, "a", jnp.sum)
    np.testing.assert_array_equal(run(tmp_path, "b", jnp.max), X.max(1))
    np.testing.assert_array_equal(run(tmp_path, "a", jnp.sum, X.T), X.sum(0))
    monkeypatch.setattr(store, "_environment", lambda: "a new version")
    monkeypatch.setattr(store, "KEPT", 2)
    np.testing.assert_array_equal(run(tmp_path, "a", jnp.min), X.min(1))
    assert len(list(tmp_path.iterdir())) == 2


def test_a_damaged_or_absent_store_costs_only_time(tmp_path):
    run(tmp_path, "sum", jnp.sum)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-20])
    for folder in (tmp_path, tmp_path / "absent"):
        np.testing.assert_array_equal(run(folder, "sum", jnp.sum), X.sum(1))
