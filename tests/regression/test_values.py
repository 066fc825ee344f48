"""Published values: worked examples, Bishop's curve and the NIST reference sets."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import basis, recursive

from . import nist

BISHOP = {"noise_var": 1 / 11.1, "prior_var": 1 / 0.005}
EVIDENCES = [-23.1027, -17.8842, -20.3088, -13.9341, -13.7129]
EVIDENCES += [-14.3587, -14.9812, -15.4811, -15.9059, -16.2903]


@pytest.fixture
def bishop(reference_data):
    return np.loadtxt(reference_data / "bishop" / "curvefitting.txt")


def up_to(order, var):
    """Ten prior variances that fix every power beyond an order at zero."""
    return np.where(np.arange(10) <= order, var, 0.0)


@pytest.mark.parametrize(
    ("noise_var", "expected"),
    [(1.0, [[280.356, 119], [119, 119]]), (0.09, [[3115.07, 1322.22], [1322.22, 1322.22]])],
)
def test_information_of_a_line(noise_var, expected):
    x = np.linspace(-1, 3, 119)
    A = np.stack([x, np.ones(119)], axis=1)
    state = recursive.rls_init(jaxkf.Gaussian([0.0, 0.0], 1e6))
    for row in zip(A, 0.5 * x - 1 / 3, strict=True):
        state, _ = recursive.rls_step(state, row, noise_var)
    assert_allclose(state.information, expected, rtol=2e-6)
    post = jaxkf.regress(A, x, noise_var=noise_var, prior_var=1e6)
    assert_allclose(np.linalg.inv(post.cov), expected, rtol=2e-6)


@pytest.mark.parametrize(
    ("often", "once", "cov"),
    [
        ((1, 0, 0.5), (0, 1, 0.5), [[0.25, 0], [0, 1]]),
        ((1, 1, 1), (1, 0, 0.5), [[1, -1], [-1, 1.25]]),
        ((0, 1, 0.5), (1, 1, 1), [[1.25, -0.25], [-0.25, 0.25]]),
    ],
)
def test_where_the_rows_lie_shapes_the_covariance(often, once, cov):
    table = np.array([often] * 4 + [once])
    post = jaxkf.regress(table[:, :2], table[:, 2], noise_var=1, prior_var=np.inf)
    assert_allclose(post.mean, [0.5, 0.5], rtol=1e-14)
    assert_allclose(post.cov, cov, atol=1e-14)


def test_path_of_one_coefficient():
    z = [0.512, 0.4159, 0.4475, 0.4951, 0.504]
    path = jaxkf.regress(
        [[1], [2], [3], [4], [5]], z, noise_var=0.04, prior_var=0.5, path=True
    ).path
    assert_allclose(path.cov.ravel(), [0.037037, 0.007874, 0.002841, 0.001330, 0.000726], atol=5e-7)
    assert_allclose(
        path.mean.ravel(), [0.474074, 0.264528, 0.190788, 0.155143, 0.130477], atol=5e-7
    )


@pytest.mark.parametrize("seed", range(3))
def test_bishop_in_any_row_order(bishop, seed):
    x, z = bishop[:, np.random.default_rng(seed).permutation(10)]
    post = jaxkf.regress(basis.polynomial(x, 9), z, **jaxkf.from_precisions(alpha=0.005, beta=11.1))
    new = post.predict(basis.polynomial(0.5, 9))
    assert_allclose(post.log_likelihood, -16.2902737716, atol=1e-10)
    assert_allclose([new.mean, new.std], [0.184999746, 0.344363740], atol=1e-9)
    assert_allclose(post.alpha, 0.005)
    assert_allclose(post.beta, 11.1)


def test_pairing_the_precisions_the_other_way_keeps_the_mean_alone(bishop):
    post = jaxkf.regress(basis.polynomial(bishop[0], 9), bishop[1], noise_var=0.005, prior_var=11.1)
    new = post.predict(basis.polynomial(0.5, 9))
    assert_allclose(new.mean, 0.184999746, atol=1e-9)
    assert_allclose(new.std, 0.0811, atol=5e-5)


def test_bishop_evidence_of_each_order(bishop):
    fit = jaxkf.fit_polynomial(*bishop, raw=True, **BISHOP)
    assert_allclose(fit.log_likelihoods, EVIDENCES, atol=5e-5)
    assert fit.order == 4 and fit.ok
    A = basis.polynomial(bishop[0], 9)
    alone = jaxkf.regress(A, bishop[1], noise_var=1 / 11.1, prior_var=up_to(4, 200.0))
    assert_allclose(fit.coefficients, alone.mean, rtol=1e-10)
    assert_allclose(fit.log_likelihood, alone.log_likelihood, rtol=1e-12)


@pytest.mark.parametrize("order", [0, 1, 3, 9])
def test_bishop_least_squares_table(bishop, reference_data, order):
    table = np.genfromtxt(reference_data / "bishop" / "table_1_1.csv", delimiter=",", names=True)
    A = basis.polynomial(np.arange(10) / 9, 9)
    post = jaxkf.regress(A, bishop[1], prior_var=up_to(order, np.inf))
    assert_allclose(post.mean, np.nan_to_num(table[f"M{order}"]), rtol=1e-6, atol=0.0051)


@pytest.mark.optimised
def test_bishop_in_float32(bishop):
    def curve():
        post = jaxkf.regress(basis.polynomial(bishop[0], 9), bishop[1], **BISHOP)
        return post.predict(basis.polynomial(np.linspace(0, 1, 101), 9))

    double = curve()
    with jax.enable_x64(False):
        single = curve()
    assert single.mean.dtype == single.std.dtype == np.float32
    assert_allclose(single.mean, double.mean, atol=2e-5)
    assert_allclose(single.std, double.std, atol=2e-5)


def test_a_line_in_huge_units(dtype):
    post = jaxkf.regress(
        basis.polynomial(np.linspace(1.9e14, 2.5e14, 10), 1), np.linspace(1, 0, 10)
    )
    assert post.ok
    assert_allclose(post.mean, [25 / 6, -1 / 6e13], rtol=8 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", nist.NAMES)
@pytest.mark.optimised
def test_nist(reference_data, name):
    A, z, mean, std = nist.read(reference_data, name)
    # Columns fixed at zero give all the sets one shape, and so one compilation.
    (rows, size), wide = A.shape, np.zeros((82, 11))
    wide[:rows, :size], z = A, np.pad(z, (0, 82 - rows), constant_values=np.nan)
    fit = jaxkf.fit_regression(wide, z, prior_var=np.where(np.arange(11) < size, np.inf, 0.0))
    assert nist.digits(fit.posterior.mean[:size], mean) >= (7.5 if name == "Filip" else 13)
    if name in ("Wampler1", "Wampler2"):  # exact polynomials
        assert fit.status == jaxkf.Status.CONSTANT
    else:
        assert fit.ok
        assert nist.digits(fit.posterior.std[:size], std) >= (6.5 if name == "Filip" else 12)
