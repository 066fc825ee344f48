"""Batch regression beside scikit-learn, a textbook Kalman step and NumPy's QR, and its scaling."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sklearn
from jax import Array
from sklearn.linear_model import BayesianRidge
from threadpoolctl import threadpool_limits

import jaxkf

from .scale import peak_memory
from .timing import Timing, against, measure, table

SETS, ROWS, SIZE = 4096, 256, 10
NOISE_VAR = 0.09
PEER_SETS = 256  # scikit-learn's loop over orders is timed on this many, and scaled up
FLAT = dict.fromkeys(("alpha_1", "alpha_2", "lambda_1", "lambda_2"), 0.0)


def simulate(sets: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((sets, rows, SIZE))
    signal = (A @ rng.standard_normal((sets, SIZE, 1)))[..., 0]
    return A, signal + rng.normal(0, NOISE_VAR**0.5, (sets, rows))


def evidence(A: np.ndarray, z: np.ndarray, noise_var: Any, prior_var: Any) -> np.ndarray:
    """The log evidence of each data set by the textbook formula, to judge both sides by."""
    noise_var, ratio = np.asarray(noise_var), np.asarray(prior_var / noise_var)[:, None, None]
    inner, pull = np.eye(A.shape[-1]) + ratio * (A.mT @ A), A.mT @ z[..., None]
    misfit = np.sum(z**2, 1) - (ratio * pull.mT @ np.linalg.solve(inner, pull)).ravel()
    log_det = z.shape[1] * np.log(2 * np.pi * noise_var) + np.linalg.slogdet(inner)[1]
    return -(log_det + misfit / noise_var) / 2


def bayesian_ridge(A: np.ndarray, z: np.ndarray, intercept: bool = False) -> np.ndarray:
    """Both variances of each data set, from a loop with every check off and one BLAS thread."""
    model = BayesianRidge(fit_intercept=intercept, **FLAT)
    with (
        sklearn.config_context(assume_finite=True, skip_parameter_validation=True),
        threadpool_limits(1),
    ):
        fits = map(model.fit, A, z)
        return 1 / np.array([(fit.alpha_, fit.lambda_) for fit in fits]).T


def ours(function: Callable[..., Any], *data: np.ndarray) -> dict[str, Timing]:
    """A function of one data set, timed through both ways of mapping it."""
    mapped, batched, on_device = (
        jax.jit(jax.vmap(function)),
        jaxkf.batch(function),
        jax.device_put(data),
    )
    return {
        "jit(vmap)": measure(lambda: mapped(*on_device)),
        "batch": measure(lambda: batched(*data)),
    }


def report(title: str, peers: dict[str, Timing], mine: dict[str, Timing], target: float) -> None:
    base = next(iter(peers.values())).wall
    rows = []
    for name, t in {**peers, **{f"jaxkf, {name}": t for name, t in mine.items()}}.items():
        speed = against(base / t.wall, None if name in peers else target)
        times = (f"{t.wall * 1e3:.0f}", f"{t.cpu * 1e3:.0f}", f"{t.wall / SETS * 1e6:.1f}")
        rows.append([name, *times, f"{t.compile:.1f}", speed])
    table(title, ["", "ms", "CPU ms", "µs a set", "compile s", "speed-up"], rows)


def no_lower(lead: np.ndarray) -> None:
    print(f"\nLog evidence, jaxkf less scikit-learn: from {lead.min():.1e} to {lead.max():.1e}")
    if not lead.min() > -1e-7:
        raise AssertionError("scikit-learn found a higher evidence")


def learned_variances(A: np.ndarray, z: np.ndarray) -> None:
    peer = measure(lambda: bayesian_ridge(A, z), repeats=1)
    mine = ours(jaxkf.fit_regression, A, z)
    for timing in mine.values():
        fits = timing.result
        np.testing.assert_allclose(fits.log_likelihood, evidence(A, z, **fits.params), rtol=1e-9)
    report("Both variances learned", {"BayesianRidge loop": peer}, mine, 15)
    no_lower(evidence(A, z, **fits.params) - evidence(A, z, *peer.result))


def all_orders() -> None:
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 1, (SETS, ROWS))
    z = np.sin(rng.uniform(1, 10, (SETS, 1)) * x) + rng.normal(0, NOISE_VAR**0.5, x.shape)
    few = x[:PEER_SETS]
    u = 2 * (few - few.min(1, keepdims=True)) / np.ptp(few, axis=1, keepdims=True) - 1
    A = np.polynomial.legendre.legvander(u, SIZE - 1)
    # Order 0 is a mean and a variance, which the loop is given for nothing, as is the basis.
    designs = [A[..., 1 : order + 1].copy() for order in range(1, SIZE)]
    peer = measure(lambda: [bayesian_ridge(A, z, intercept=True) for A in designs], repeats=1)
    whole = Timing(*(t * SETS / PEER_SETS for t in (peer.wall, peer.cpu, peer.wall)), None)
    mine = ours(jaxkf.fit_polynomial, x, z)
    report("All ten orders", {f"BayesianRidge loop (from {PEER_SETS} sets)": whole}, mine, 25)

    # With a flat intercept, the evidence is that of the contrasts, less a constant.
    contrasts = np.linalg.svd(np.ones((1, ROWS)))[2][1:]
    theirs = [
        evidence(contrasts @ A, z[:PEER_SETS] @ contrasts.T, *variances)
        for A, variances in zip(designs, peer.result, strict=True)
    ]
    found = np.asarray(mine["batch"].result.log_likelihoods)[:PEER_SETS, 1:]
    no_lower(found + np.log(2 * np.pi * ROWS) / 2 - np.transpose(theirs))


def textbook_kalman(A: Array, z: Array) -> tuple[Array, Array]:
    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, None]:
        (mean, cov), (a, zeta) = state, row
        cross = cov @ a
        gain = cross / (a @ cross + NOISE_VAR)
        return (mean + gain * (zeta - a @ mean), cov - jnp.outer(gain, cross)), None

    return jax.lax.scan(step, (jnp.zeros(SIZE), jnp.eye(SIZE)), (A, z))[0]


def regress(A: Any, z: Any = None) -> jaxkf.Posterior:
    return jaxkf.regress(A, z, noise_var=NOISE_VAR, prior_var=1.0)


def the_fold(A: np.ndarray, z: np.ndarray) -> None:
    kalman, on_device = jax.jit(jax.vmap(textbook_kalman)), jax.device_put((A, z))
    augmented = np.concatenate([A, z[..., None]], axis=-1)
    peers = {
        "textbook Kalman step, jit(vmap)": measure(lambda: kalman(*on_device)),
        "NumPy's batched QR, factor alone": measure(lambda: np.linalg.qr(augmented, mode="r")),
    }
    mine = ours(regress, A, z)
    mean, cov = next(iter(peers.values())).result
    for timing in mine.values():
        np.testing.assert_allclose(timing.result.mean, mean, atol=1e-10)
        np.testing.assert_allclose(timing.result.cov, cov, atol=1e-12)
    report("The fold, to the posterior and its evidence", peers, mine, 1.5)

    mapped, collinear = jax.jit(jax.vmap(jaxkf.regress)), jax.device_put(A + 100 * A[..., :1])
    twice = measure(lambda: mapped(collinear, on_device[1])).wall / SETS
    print(f"\nIll-conditioned least squares, whose rows are read twice: {twice * 1e6:.1f} µs a set")


def scaling() -> None:
    run, rows, base = jaxkf.batch(jaxkf.fit_regression), [], None
    for sets, length in ((1024, ROWS), (10240, ROWS), (1024, 10 * ROWS)):
        data = simulate(sets, length)
        timing = measure(lambda data=data: run(*data))
        with peak_memory() as before:
            time.sleep(0.1)
        with peak_memory() as during:
            run(*data)
        growth = against(timing.wall / base, 12, at_most=True) if base else ""
        base = base or timing.wall
        results = sum(leaf.nbytes for leaf in jax.tree.leaves(timing.result))
        shapes = (jax.ShapeDtypeStruct((8, *x.shape[1:]), x.dtype) for x in data)
        program = jax.jit(jax.vmap(regress)).lower(*shapes).compile()
        sizes = (during["resident"] - before["resident"], results)
        megabytes = (*sizes, program.memory_analysis().temp_size_in_bytes)
        rows.append(
            [
                sets,
                length,
                f"{timing.wall * 1e3:.0f}",
                growth,
                *(f"{x / 1e6:.1f}" for x in megabytes),
            ]
        )
    header = ["sets", "rows", "ms", "time", "peak MB added", "results MB", "fold's MB for 8 sets"]
    table("Scaling of batch(fit_regression)", header, rows)


def stream(chunks: int, length: int = 100_000) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Fresh arrays each time, but of the same rows, so that the right answer is known."""
    A, z = (x[0] for x in simulate(1, length))
    return ((A.copy(), z.copy()) for _ in range(chunks))


def long_stream() -> None:
    (A, z), rows = next(stream(1)), []
    regress(stream(1))
    for chunks in (100, 1000):
        with peak_memory() as peak:
            start = time.perf_counter()
            post = jax.block_until_ready(regress(stream(chunks)))
            seconds = time.perf_counter() - start
        weight, count = chunks / NOISE_VAR, int(post.count)
        exact = np.linalg.solve(np.eye(SIZE) + weight * A.T @ A, weight * A.T @ z)
        np.testing.assert_allclose(post.mean, exact, rtol=1e-9)
        figures = (seconds, seconds / count * 1e9, peak["resident"] / 1e6)
        rows.append([f"{count:,}", *(f"{x:.1f}" for x in figures)])
    table("One regression over a stream of chunks", ["rows", "s", "ns a row", "peak MB"], rows)


def main() -> None:
    print(f"\n{SETS:,} data sets × {ROWS} rows × {SIZE} coefficients, float64")
    long_stream()  # first, while the process is small
    data = simulate(SETS, ROWS)
    learned_variances(*data)
    all_orders()
    the_fold(*data)
    scaling()
