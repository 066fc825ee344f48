"""A whole linear system learned from many trials of real spikes, beside dynamax's EM, in float32.

It reads ``../shared/data/spikes``: 40 neurons in 50 bins, with 80 trials to learn from and 32 held
out. Each fit runs in a new process, so that its first call has all the compiling.
"""

import multiprocessing
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import poisson

import jaxkf

from .timing import against, table

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "spikes" / "counts.npz"
STATES, EM_STEPS = 8, 200
PEER = f"dynamax's EM, {EM_STEPS} steps"
Fitter = Callable[[np.ndarray], tuple[jaxkf.LinearModel, str]]


def principal_components(Y: np.ndarray) -> jaxkf.LinearModel:
    """The start of every fit."""
    rows, eye = Y.reshape(-1, Y.shape[-1]), np.eye(STATES, dtype=Y.dtype)
    variances, directions = np.linalg.eigh(np.cov(rows.T, dtype=Y.dtype))
    H = directions[:, -STATES:] * np.sqrt(variances[-STATES:])
    prior, mean = jaxkf.Gaussian(0 * eye[0], eye), rows.mean(axis=0)
    R = rows.var(axis=0) / 2
    return jaxkf.LinearModel(0.9 * eye, 0.19 * eye, H, R, prior, observation_offset=mean)


def _starts(model: jaxkf.LinearModel) -> dict[str, Any]:
    names = "transition transition_cov observation observation_cov observation_offset prior"
    return {name: getattr(model, name) for name in names.split()}


def _outcome(fit: jaxkf.Fit) -> tuple[jaxkf.LinearModel, str]:
    return fit.model, f"{fit.status.name} in {fit.steps} steps"


def of_parts(Y: np.ndarray) -> tuple[jaxkf.LinearModel, str]:
    model = principal_components(Y)
    return _outcome(jaxkf.fit_shared(model, Y, params=_starts(model)))


def of_a_build(Y: np.ndarray) -> tuple[jaxkf.LinearModel, str]:
    start = principal_components(Y)
    F, Q, H, R, d, prior = _starts(start).values()

    def build(p: Any) -> jaxkf.LinearModel:
        first = jaxkf.Gaussian(p["m"], prior.cov)
        return jaxkf.LinearModel(p["F"], p["Q"], p["H"], p["R"], first, observation_offset=p["d"])

    noise = {"Q": jaxkf.covariance(Q), "R": jaxkf.positive(R)}
    params = {"F": F, "H": H, "d": d, "m": prior.mean} | noise
    return _outcome(jaxkf.fit_shared(build, Y, params=params))


def of_factors(Y: np.ndarray) -> tuple[jaxkf.LinearModel, str]:
    return _outcome(jaxkf.fit_shared(jaxkf.components.factors(Y.shape[-1], STATES), Y))


def of_counts(counts: np.ndarray) -> tuple[jaxkf.LinearModel, str]:
    model = principal_components(np.sqrt(counts)).replace(
        observation_cov=0.0,
        observation_offset=np.log(counts.mean(axis=(0, 1))),
        family=jaxkf.families.poisson(),
    )
    starts = {name: x for name, x in _starts(model).items() if name != "observation_cov"}
    return _outcome(jaxkf.fit_shared(model, counts, params=starts))


def _dynamax() -> Fitter:
    """Its EM, with three mends without which it ends in NaN on many trials."""
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM

    class Mended(LinearGaussianSSM):
        def m_step(self, params: Any, props: Any, stats: Any, state: Any) -> Any:
            (first, dynamics, emissions), state = super().m_step(params, props, stats, state)
            return type(params)(
                first._replace(cov=stats[0][1].mean(axis=0) - jnp.outer(first.mean, first.mean)),
                dynamics._replace(cov=(dynamics.cov + dynamics.cov.T) / 2),
                emissions._replace(cov=jnp.diag(jnp.diag(emissions.cov))),
            ), state

    def fit(Y: np.ndarray) -> tuple[jaxkf.LinearModel, str]:
        F, Q, H, R, d, prior = _starts(principal_components(Y)).values()
        model = Mended(STATES, Y.shape[-1])
        start = model.initialize(
            initial_mean=prior.mean,
            initial_covariance=prior.cov,
            dynamics_weights=F,
            dynamics_covariance=Q,
            emission_weights=H,
            emission_bias=d,
            emission_covariance=np.diag(R),
        )
        found, _ = model.fit_em(*jax.device_put(start[:1]), start[1], Y, None, EM_STEPS, False)
        first, dynamics, emissions = jax.device_get(found)
        return jaxkf.LinearModel(
            dynamics.weights,
            dynamics.cov,
            emissions.weights,
            np.diag(emissions.cov),
            jaxkf.Gaussian(first.mean, (first.cov + first.cov.T) / 2),
            transition_offset=dynamics.bias,
            observation_offset=emissions.bias,
        ), ""

    return fit


FITTERS = {"parts": of_parts, "a build": of_a_build, "factors": of_factors, "Poisson": of_counts}


def _timed(fit: Fitter, Y: np.ndarray) -> tuple[float, Any]:
    start = time.perf_counter()
    found = jax.block_until_ready(fit(Y))
    return time.perf_counter() - start, found


def _peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def on_spikes(name: str) -> list[Any]:
    """Two fits' seconds, the gigabytes, a step's log-likelihood on both sets, and the status."""
    sets = [np.load(DATA)[part].astype(np.float32) for part in ("train", "test")]
    sets = sets if name == "Poisson" else list(map(np.sqrt, sets))
    fit, _ = FITTERS.get(name) or _dynamax(), (jax.devices(), jaxkf.fit_shared)
    (first, _), (second, (model, status)) = (_timed(fit, sets[0]) for _ in range(2))
    memory, score = _peak_gigabytes(), jaxkf.batch(lambda y: jaxkf.log_likelihood(model, y))
    return [first, second, memory, *(float(score(Y).mean()) / Y.shape[1] for Y in sets), status]


def on_simulated(trials: int, steps: int, outputs: int) -> list[Any]:
    """A second fit's seconds, the gigabytes and the status."""
    rng = np.random.default_rng(0)
    F, x = 0.95 * np.linalg.qr(rng.normal(size=(STATES, STATES)))[0], []
    for noise in rng.normal(size=(steps, trials, STATES)):
        x.append(x[-1] @ F.T + 0.3 * noise if x else noise)
    Y = np.stack(x, axis=1) @ rng.normal(0, 0.3, (STATES, outputs))
    Y = (Y + rng.normal(size=Y.shape)).astype(np.float32)
    _, (seconds, (_, status)) = (_timed(of_parts, Y) for _ in range(2))
    return [seconds, _peak_gigabytes(), status]


def main() -> None:
    sizes = [(80, 50, 40), (800, 50, 40), (80, 500, 40), (80, 50, 400)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        runs = {name: pool.apply(on_spikes, [name]) for name in (PEER, *FITTERS)}
        scaled = pool.starmap(on_simulated, sizes, 1)

    train, test = (np.load(DATA)[part] for part in ("train", "test"))
    constant = poisson.logpmf(test, train.mean(axis=(0, 1))).sum(axis=2).mean()
    table(
        f"Spikes, with {STATES} states. Constant Poisson rates score {constant:.3f} held out",
        ["fit", "first, s", "second, s", "GB", "trained on", "held out", "status"],
        [[name, *(f"{x:.3f}" for x in row[:-1]), row[-1]] for name, row in runs.items()],
    )
    for i, (call, target) in enumerate([("first", 2), ("second", 1 / 3)]):
        ratio = against(runs["parts"][i] / runs[PEER][0], target, at_most=True)
        print(f"\nThe {call} fit of the parts over dynamax's first: {ratio}")
    rows = [
        [*size, *(f"{x:.2f}, {against(x / y, 10, at_most=True)}" for x, y in pairs), row[2]]
        for size, row in zip(sizes, scaled, strict=True)
        for pairs in [zip(row[:2], scaled[0], strict=False)]
    ]
    table("Simulated", ["trials", "steps", "outputs", "second fit, s", "GB", "status"], rows)
