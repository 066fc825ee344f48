"""Padding a function's constants gives its rows and then copies of the last, or is declined."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxkf import _running as running

rng = np.random.default_rng(0)
X, A, MONTH = rng.uniform(1, 2, 60), rng.normal(size=(60, 3)), np.arange(60) % 3
ON_DEVICE, W = jnp.asarray(X.astype(np.float32)), np.array([0.5, -1.5, 2.0])

BY_ROW = {
    "constant": lambda w, n: X[:n],
    "product": lambda w, n: (w[0] * X[:n])[:, None],
    "matrix": lambda w, n: A[:n] @ w,
    "transposed": lambda w, n: jnp.sum(A[:n].T * w[:, None], axis=0).reshape(-1, 1),
    "sliced after": lambda w, n: (w[0] * X)[3 : n + 3],
    "differences": lambda w, n: jnp.diff(jnp.exp(w[0] * X[: n + 1])),
    "lookup": lambda w, n: w[MONTH[:n]],
    "columns": lambda w, n: (A[:n] * w[None])[:, np.array([2, 0])],
    "countdown": lambda w, n: w[1] * jnp.log(n - jnp.arange(n, dtype=float)),
    "where": lambda w, n: jnp.where(X[:n] > 1.5, w[0], jnp.clip(w[1] * X[:n], -2.0, 0.0)),
    "softplus": lambda w, n: jax.nn.softplus(w[0] * X[:n]),
    "mapped": lambda w, n: jax.vmap(lambda dt: jnp.array([[1.0, dt], [0.0, w[0] ** dt]]))(X[:n]),
    "stacked": lambda w, n: jnp.stack([jnp.ones(n), w[0] * X[:n]], axis=-1),
    "set": lambda w, n: jnp.zeros((n, 2, 2)).at[:, 0, 1].set(w[0] * X[:n]),
    "scaled": lambda w, n: w[0] * jnp.cumsum(X[:n][::-1]) / jnp.std(X[:n]),
    "device": lambda w, n: w[0] * ON_DEVICE[:n].astype(float) + ON_DEVICE[n].astype(float),
}
ACROSS_ROWS = {
    "centred": lambda w, n: w[0] * X[:n] - jnp.mean(jnp.exp(w[0] * X[:n])),
    "reversed": lambda w, n: (w[0] * X[:n])[::-1],
    "rolled": lambda w, n: jnp.roll(w[0] * X[:n], 1),
    "sorted": lambda w, n: jnp.sort(w[1] * X[:n]),
    "strided": lambda w, n: (w[0] * X)[: 2 * n : 2],
    "square": lambda w, n: jnp.outer(w[0] * X[:n], X[:n]) @ X[:n],
    "one row set": lambda w, n: (w[0] * X[:n]).at[-1].set(0.0),
}


@pytest.mark.parametrize("name", [*BY_ROW, *ACROSS_ROWS])
def test_rows_are_kept_and_programs_are_shared_where_rows_do_not_mix(name):
    rows, programs = (BY_ROW | ACROSS_ROWS)[name], []
    for n in 21, 26:
        function = running.hoisted(lambda w, n=n: [rows(w, n)], W)
        padded = running.with_padded_rows(function, [True], n, 32)
        programs.append(padded and padded.program)
        if padded:
            expected = np.asarray(running.evaluated(function, W)[0])
            assert_allclose(running.evaluated(padded, W)[0], expected[np.minimum(range(32), n - 1)])
    assert (programs[0] is not None and programs[0] == programs[1]) == (name in BY_ROW)
