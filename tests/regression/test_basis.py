"""The bases, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxkf import basis

X = np.array([-1.5, 0.0, 0.3, np.nan, 2.0])
ANGLE = 2 * np.pi * X / 1.3
BASES = {
    "powers": (lambda x: basis.polynomial(x, 4), np.vander(X, 5, increasing=True)),
    "constant": (lambda x: basis.legendre(x, 0), np.ones((5, 1))),
    "legendre": (
        lambda x: basis.legendre(x, 6, (-2, 3)),
        np.polynomial.legendre.legvander((X - 0.5) / 2.5, 6),
    ),
    "fourier": (
        lambda x: basis.fourier(x, 2, period=1.3),
        np.stack([X**0, *(wave(k * ANGLE) for k in (1, 2) for wave in (np.cos, np.sin))], axis=1),
    ),
    "radial": (
        lambda x: basis.radial(x, [0, 1], [0.5, 2]),
        np.exp(-(((X[:, None] - [0, 1]) / [0.5, 2]) ** 2) / 2),
    ),
    "custom": (
        lambda x: basis.custom(x, lambda x: (1, jnp.log(x + 2) * jnp.arange(1.0, 3.0))),
        np.stack([X**0, np.log(X + 2), 2 * np.log(X + 2)], axis=1),
    ),
}


@pytest.mark.parametrize("name", BASES)
def test_values_and_missing_positions(name):
    function, expected = BASES[name]
    rows, pull_back = jax.vjp(jax.jit(function), X)
    assert_allclose(rows, np.where(np.isnan(X)[:, None], np.nan, expected), atol=1e-14)
    slopes = np.nan_to_num(function(X + 1e-6) - function(X - 1e-6)).sum(axis=1) / 2e-6
    assert_allclose(pull_back(np.ones(rows.shape))[0], slopes, atol=1e-7)


def test_radial_bumps_in_the_plane():
    points, centers = np.random.default_rng(0).normal(size=(2, 3, 2))
    distances = np.linalg.norm(points[:, None] - centers, axis=-1)
    assert_allclose(basis.radial(points, centers, 2), np.exp(-(distances**2) / 8))
