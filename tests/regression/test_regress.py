"""`regress` and its posterior, against dense formulas."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import Gaussian, Status, regress

from . import dense

A, Z = dense.problem(0)
ZERO, EYE = np.zeros(4), np.eye(4)
KNOWN = {"noise_var": 0.3, "prior_var": 2.0}


def agree(post, expected, tolerance=1e-10):
    if not isinstance(expected, tuple):
        expected = expected.mean, expected.cov, expected.log_likelihood
    for ours, theirs in zip((post.mean, post.cov, post.log_likelihood), expected, strict=True):
        assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("rows", [1, 3, 24])
@pytest.mark.parametrize("var", [2.0, [1.0, 0.0, 50.0, 0.01], 0.0])
def test_independent_priors(rows, var):
    post = regress(A[:rows], Z[:rows], noise_var=0.3, prior_var=var)
    agree(post, dense.posterior(A[:rows], Z[:rows], 0.3, ZERO, EYE * var))
    assert post.ok and post.count == rows


@pytest.mark.parametrize(("rows", "size"), [(2500, 3), (30, 40)])
def test_long_and_wide(rows, size):
    A, z = dense.problem(1, rows, size)
    post = regress(jnp.asarray(A), z, **KNOWN)
    cov = np.linalg.inv(np.eye(size) / 2 + A.T @ A / 0.3)
    assert_allclose(post.cov, cov, atol=1e-12)
    assert_allclose(post.mean, cov @ A.T @ z / 0.3, atol=1e-11)
    assert post.count == rows


@pytest.mark.parametrize("rank", [4, 2])
def test_correlated_prior(rank):
    root, mean = np.random.default_rng(rank).normal(size=(4, rank)), np.arange(4.0)
    post = regress(A, Z, noise_var=0.3, prior=Gaussian(mean, root @ root.T))
    agree(post, dense.posterior(A, Z, 0.3, mean, root @ root.T))


@pytest.mark.slow
def test_a_posterior_serves_as_a_prior_even_if_partly_flat():
    first = regress(A[:2], Z[:2], noise_var=0.3)
    second, whole = regress(A[2:], Z[2:], noise_var=0.3, prior=first), regress(A, Z, noise_var=0.3)
    agree(second, (whole.mean, whole.cov, whole.log_likelihood - first.log_likelihood))


@pytest.mark.parametrize("rows", [1, 2, 24])
def test_a_flat_prior_is_the_limit_of_a_wide_one(rows):
    var, wide = np.array([np.inf, 1.0, np.inf, np.inf]), 1e8
    post = regress(A[:rows], Z[:rows], noise_var=0.3, prior_var=var)
    mean, _, evidence = dense.posterior(A[:rows], Z[:rows], 0.3, ZERO, np.diag(np.fmin(var, wide)))
    assert_allclose(post.mean, mean, atol=1e-5)
    assert_allclose(post.log_likelihood, evidence + min(rows, 3) * np.log(wide) / 2, atol=1e-4)
    assert post.status == (Status.OK if rows >= 3 else Status.UNIDENTIFIED)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.optimised
def test_what_the_data_leave_open_is_shown(dtype, scale):
    tolerance = 100 * np.finfo(dtype).eps
    units = np.array([1, scale, 1, 1 / scale])
    B = np.column_stack([A[:, :3], 0.3 * A[:, 0] - 1.7 * A[:, 1]])
    post, reduced = regress(B * units, Z, noise_var=0.3), np.linalg.pinv(A[:, :3])
    assert post.status == Status.UNIDENTIFIED
    assert np.isinf(post.std).tolist() == [True, True, False, True]
    assert_allclose(post.mean[2], reduced[2] @ Z, rtol=tolerance)
    assert_allclose(post.cov[2, 2], 0.3 * reduced[2] @ reduced[2], rtol=tolerance)
    new = post.predict(np.stack([B[0], A[0]]) * units)
    assert_allclose(new.mean[0], A[0, :3] @ reduced @ Z, rtol=tolerance)
    assert_allclose(new.std[0] ** 2, 0.3 * (1 + A[0, :3] @ reduced[:, 0]), rtol=tolerance)
    assert np.isinf(new.std[1])


def test_dummies_beside_an_intercept_in_many_rows(dtype):
    groups = np.random.default_rng(0).integers(0, 3, 100_000)
    dummies = np.column_stack([np.full(len(groups), 0.1), 0.7 * np.eye(3)[groups]])
    post = regress(dummies, groups)
    assert np.isinf(post.std).all()
    assert_allclose(post.predict(dummies[:9]).mean, groups[:9], atol=500 * np.finfo(dtype).eps)


def test_repeated_positions_identify_no_more_than_their_number():
    x = np.tile([3.0, 3.1, 3.3], 10)
    post = regress(jaxkf.basis.polynomial(x, 3), np.sin(x), noise_var=1.0)
    assert post.status == Status.UNIDENTIFIED
    new = post.predict(jaxkf.basis.polynomial([3.1, 3.2], 3))
    assert_allclose([new.mean[0], new.std[0]], [np.sin(3.1), 1.1**0.5], rtol=1e-9)
    assert np.isinf(new.std[1])


def test_missing_rows_and_noise_for_each_row():
    var, kept = np.geomspace(1e-3, 1e3, 24), np.arange(24) % 5 > 0
    gaps = np.where(kept, 1, np.nan)
    post = regress(A * gaps[:, None], Z * gaps, noise_var=var * gaps, prior_var=2.0)
    agree(post, dense.posterior(A[kept], Z[kept], var[kept], ZERO, 2 * EYE))
    assert post.count == kept.sum() and post.noise_var is None
    for call in (lambda: post.predict(A), lambda: post.update(A, Z)):
        with pytest.raises(ValueError, match="pass noise_var"):
            call()


def test_no_observed_row_leaves_the_prior():
    post = regress(A, Z * np.nan, **KNOWN)
    agree(post, (ZERO, 2 * EYE, 0.0))
    assert post.status == Status.NO_DATA


@pytest.mark.parametrize("prior_var", [2.0, np.inf])
def test_update_and_merge_equal_one_fold(prior_var):
    options = {"noise_var": 0.3, "prior_var": prior_var}
    first, whole = regress(A[:2], Z[:2], **options), regress(A, Z, **options)
    agree(first.update(A[2], Z[2]).update(A[3:], Z[3:]), whole)
    agree(first.merge(regress(A[2:], Z[2:], **options)), whole)
    unequal = regress(A, Z, noise_var=np.where(np.arange(24) < 2, 0.3, 5.0), prior_var=prior_var)
    agree(first.update(A[2:], Z[2:], noise_var=5.0), unequal)
    agree(first.merge(regress(A[2:], Z[2:], noise_var=5.0, prior_var=prior_var)), unequal)


def test_ragged_chunks_share_a_compilation(compilations):
    whole = regress(A, Z, **KNOWN)
    regress([(A, Z)], **KNOWN)
    compilations.clear()
    cuts = [1, 1, 4, 11]
    agree(regress(zip(np.split(A, cuts), np.split(Z, cuts), strict=True), **KNOWN), whole)
    assert compilations == []


def test_a_memory_mapped_design_is_never_read_whole(tmp_path):
    long = np.lib.format.open_memmap(tmp_path / "A.npy", "w+", float, (24 * 2**14, 4))
    long[:], z = np.tile(A, (2**14, 1)), np.tile(Z, 2**14)
    regress(long[: 2**14], z[: 2**14], **KNOWN)
    tracemalloc.start()
    post = regress(long, z, **KNOWN)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < long.nbytes / 3
    assert_allclose(post.cov, regress(A, Z, noise_var=0.3 / 2**14, prior_var=2.0).cov, rtol=1e-10)


def test_path_and_recursive_residuals():
    z = np.where(np.arange(24) == 7, np.nan, Z)
    path = regress(A, z, noise_var=0.3, path=True).path
    assert np.flatnonzero(np.isnan(path.residuals)).tolist() == [0, 1, 2, 3, 7]
    assert np.isinf(path.std[:3]).all()
    for k in (4, 9, 23):
        kept = np.flatnonzero(~np.isnan(z[:k]))
        inverse = np.linalg.pinv(A[kept])
        mean, cov = inverse @ z[kept], 0.3 * inverse @ inverse.T
        assert_allclose(path.mean[k - 1], mean, rtol=1e-9)
        assert_allclose(path.cov[k - 1], cov, rtol=1e-9)
        assert_allclose(path.residuals[k], (z[k] - A[k] @ mean) / (0.3 + A[k] @ cov @ A[k]) ** 0.5)


def test_bands_and_samples():
    post = regress(A[:6], Z[:6], **KNOWN)
    curve = np.einsum("ij,jk,ik->i", A, post.cov, A)
    assert_allclose(post.predict(A, noise_var=0).std ** 2, curve)
    lower, upper = post.predict(A.reshape(2, 12, 4)).interval(0.95)
    assert_allclose((upper - lower).ravel(), 2 * 1.959964 * np.sqrt(curve + 0.3), rtol=1e-6)
    draws = np.asarray(post.sample(jax.random.key(0), 40_000))
    assert_allclose(draws.mean(0), post.mean, atol=0.02)
    assert_allclose(np.cov(draws.T), post.cov, atol=0.02 * post.cov.max())


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units(dtype, scale):
    mean, cov, evidence = dense.posterior(A, Z, 0.3, ZERO, 2 * EYE)
    post = regress(A, Z * scale, noise_var=0.3 * scale**2, prior_var=2 * scale**2)
    assert post.mean.dtype == post.cov.dtype == post.log_likelihood.dtype == dtype
    expected = mean * scale, np.sqrt(np.diag(cov)) * scale, evidence - 24 * np.log(scale)
    for ours, theirs in zip((post.mean, post.std, post.log_likelihood), expected, strict=True):
        assert_allclose(ours, theirs, rtol=300 * np.finfo(dtype).eps)
