"""Constraints reach every legal value and no other, and refuse a bad start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf
from jaxkf._optimiser.curvature import examine, invert, uncertainty
from jaxkf._optimiser.space import Space

FULL = np.array([[4e6, 10.0, -1.0], [10.0, 1e-4, 0.0], [-1.0, 0.0, 2.0]])
STARTS = {
    "free": np.array([[0.0, -3e5]]),
    "positive": np.array([1e-9, 3.0]),
    "bounded": np.array([0.2, -1.5]),
    "coefficients": np.array([1.2, -0.7, 0.1]),
    "transition": np.array([[0.5, 3.0], [0.0, -0.9]]),
    "variance": np.array(7.0),
}
PARAMS = {
    "free": STARTS["free"],
    "positive": jaxkf.positive(STARTS["positive"]),
    "bounded": jaxkf.bounded(STARTS["bounded"], low=-2.0, high=[1.0, 0.0]),
    "coefficients": jaxkf.stationary(STARTS["coefficients"]),
    "transition": jaxkf.stationary(STARTS["transition"]),
    "variance": jaxkf.covariance(7),
    "full": jaxkf.covariance(FULL),
}


def test_starts_survive_the_way_to_coordinates_and_back(dtype):
    space = Space.of(PARAMS, dtype).merged()
    back = jax.jit(lambda space: space.decode(space.encode(space.guess)))(space)
    assert space.size == space.freedom == 2 + 2 + 2 + 3 + 4 + 1 + 6
    for name, start in STARTS.items():
        assert back[name].dtype == dtype
        zero = 1e-4 if name == "transition" else 0
        np.testing.assert_allclose(back[name], start, rtol=2e-4, atol=zero)
    std = np.sqrt(np.diag(FULL))
    np.testing.assert_allclose((back["full"] - FULL) / np.outer(std, std), 0, atol=0.01)


def test_any_coordinates_give_legal_values():
    space = Space.of(PARAMS, np.float64)
    points = np.random.default_rng(0).normal(0, 2, (200, space.size))
    points[0] = 0
    p = jax.device_get(jax.jit(jax.vmap(space.decode))(points))
    assert p["positive"].min() == 0 and p["variance"].min() == 0
    assert np.all((p["bounded"] >= -2) & (p["bounded"] <= [1, 0]))
    assert max(np.abs(np.roots([1, *-phi])).max() for phi in p["coefficients"]) < 1
    assert np.abs(np.linalg.eigvals(p["transition"])).max() < 1
    std = np.sqrt(np.diagonal(p["full"][1:], 0, 1, 2))
    assert np.linalg.eigvalsh(p["full"][1:] / std[:, None] / std[:, :, None]).min() > -1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxkf.positive(0.0), "start must be above zero"),
        (lambda: jaxkf.positive([1.0, np.nan]), "start holds a NaN"),
        (lambda: jaxkf.positive("one"), "start must be a rectangular array"),
        (lambda: jaxkf.bounded(2.0, 0.0, 1.0), "between low and high"),
        (lambda: jaxkf.bounded(1.0, 1.0, 1.0), "low must be less than high"),
        (lambda: jaxkf.bounded(1.0, 0.0, np.inf), "high holds a NaN or an infinity"),
        (lambda: jaxkf.bounded([1.0, 1.0], [0.0] * 3, 2.0), "low must have shape"),
        (lambda: jaxkf.stationary([0.7, 0.3]), "not stationary"),
        (lambda: jaxkf.stationary([[1.0, 0.0], [0.0, 0.5]]), "not stationary"),
        (lambda: jaxkf.stationary(np.zeros((2, 3))), "start must have shape"),
        (lambda: jaxkf.covariance([[1.0, 2.0], [2.0, 1.0]]), "not positive semi-definite"),
        (lambda: jaxkf.covariance([[1.0, 0.5], [0.0, 1.0]]), "not symmetric"),
        (lambda: jaxkf.covariance(np.ones((2, 2))), "positive definite"),
        (lambda: Space.of({"a": None}, float), "nothing to learn"),
        (lambda: Space.of({"a": np.inf}, float), r"params\['a'\] holds a NaN"),
    ],
)
def test_bad_starts_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_sweep_inverts_in_any_units_and_finds_where_nothing_changes():
    root = np.random.default_rng(0).normal(size=(6, 4)) * [1e-8, 1, 1e8, 1]
    inverse = invert(root.T @ root, 1e-10)
    np.testing.assert_allclose(np.diag(inverse @ np.asarray(root.T @ root)), 1, 1e-9)
    root[:, 3] = 2 * root[:, 1]
    found = examine(jnp.asarray(root.T @ root), jnp.array([1e8, 0, 0, 0]))
    assert found.identified.tolist() == [True, True, True, False] and not found.unused.any()
    np.testing.assert_allclose(root @ found.ridges, 0, atol=1e-9)
    np.testing.assert_allclose(found.ridges[1, 3] / found.ridges[3, 3], -2)


def test_standard_errors_inside_on_a_bound_and_where_nothing_is_known():
    def decode(x):
        return jnp.stack([3 * x[0], 5 * x[1] ** 2, x[2]])

    point = jnp.array([1.0, 0.0, 1.0])
    found = uncertainty(decode, point, 0 * point, jnp.diag(jnp.array([4.0, 10, 0])))
    np.testing.assert_allclose(found.std_errors, [1.5, 0.5, np.inf])
    np.testing.assert_allclose(found.cov, np.diag([2.25, 0.25, np.inf]))
    assert found.plateau
