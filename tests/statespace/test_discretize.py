"""`discretize` against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov

import jaxkf

A = np.array([[-0.3, 1.0, 0.2], [-2.0, -0.5, 0.0], [0.4, 0.1, -1.0]])
W = np.array([[1.0, 0.3, 0.0], [0.3, 2.0, 0.0], [0.0, 0.0, 0.0]])


def reference(A, W, dt):
    F, P = expm(A * dt), solve_continuous_lyapunov(A, -W)
    return F, P - F @ P @ F.T


def digits(dtype):
    return 50 * np.finfo(dtype).eps


def test_any_interval_in_any_units(dtype):
    dt, units = np.array([0.5, 3.0, 1e3, 1e25]), np.array([1e-6, 1.0, 1e6])
    ratios, products = np.outer(units, 1 / units), np.outer(units, units)
    F, Q = jaxkf.discretize(*(x.astype(dtype) for x in (A * ratios, W * products, dt)))
    assert F.dtype == Q.dtype == dtype
    for t, found in enumerate(zip(F / ratios[None], Q / products[None], strict=True)):
        assert_allclose(found, reference(A, W, min(dt[t], 1e3)), atol=digits(dtype))


def test_every_entry_of_a_chain_of_integrators_keeps_its_digits(dtype):
    dt = np.array([0.0, 1e-6, 1.0, 1e5], dtype)
    F, Q = jaxkf.discretize(np.eye(3, k=1, dtype=dtype), [0, 0, 1], dt)
    powers = np.array([[5, 4, 3], [4, 3, 2], [3, 2, 1]])
    exact = dt.astype(float)[:, None, None] ** powers / [[20, 8, 6], [8, 3, 2], [6, 2, 1]]
    assert_allclose(Q, exact, digits(dtype))
    assert_allclose(F[:, 0], np.c_[np.ones(4), dt, dt**2 / 2], digits(dtype))


def test_a_stiff_drift_keeps_its_slow_and_its_decayed_states(dtype):
    rates, dt = np.array([1e-6, 1.0, 1e9]), np.array([1e-12, 1e-3, 30.0, 1e6])
    F, Q = jaxkf.discretize(np.diag(-rates).astype(dtype), np.ones((3, 3), dtype), dt.astype(dtype))
    sums = np.add.outer(rates, rates)
    assert_allclose(Q, -np.expm1(-sums * dt[:, None, None]) / sums, digits(dtype))
    assert_allclose(np.diagonal(F, 0, 1, 2), np.exp(-np.outer(dt, rates)), 10 * digits(dtype))


def test_an_interval_so_short_that_a_variance_underflows_still_makes_a_model():
    F, Q = jaxkf.discretize(np.eye(3, k=1, dtype="f4"), [0, 0, 1], np.float32([1e-9, 0, 1, 2]))
    assert Q[0, 2, 2] > 0 and not np.any(Q[0, 0])
    jaxkf.LinearModel(F, Q, [1, 0, 0], 1.0)


def test_derivatives_in_every_argument_and_bad_traced_values():
    dt = np.r_[0.0, np.linspace(0.1, 9, 600)]  # more than are taken at a time

    @jax.jit
    @jax.grad
    def slopes(arguments):
        F, Q = jaxkf.discretize(*arguments)
        return jnp.sum(F[::200] + Q[::200] ** 2)

    def total(A, W, dt):
        return sum(np.sum(F + Q**2) for F, Q in (reference(A, W, x) for x in dt[::200]))

    found, step = slopes((A, W, dt)), 1e-6
    for i, change in enumerate([A.T, W @ W, np.ones_like(dt)]):
        ends = [
            [x + s * change * (i == j) if i == j else x for j, x in enumerate((A, W, dt))]
            for s in (step, -step)
        ]
        expected = (total(*ends[0]) - total(*ends[1])) / (2 * step)
        assert_allclose(np.sum(found[i] * change), expected, 1e-7)
    F, Q = jax.jit(jaxkf.discretize)(-1.0, 1.0, np.array([1.0, -1.0]))
    assert np.isnan([F, Q]).reshape(2, 2).tolist() == [[False, True]] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((A, W, -1.0), "dt holds a negative"),
        ((A, W, [1.0, np.inf]), "dt holds a NaN or an infinity"),
        ((A, W, np.ones((2, 2))), "dt must have shape"),
        ((A[:2], W, 1.0), "drift must have shape"),
        ((A, -W, 1.0), "diffusion_cov holds a negative"),
        ((A, [1, 1], 1.0), "diffusion_cov must have shape"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxkf.discretize(*arguments)
