"""Regression by the textbook's dense formulas, which share no code with the library."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal


def problem(seed, rows=24, size=4, noise=0.3):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, size))
    return A, A @ rng.normal(size=size) + noise * rng.normal(size=rows)


def posterior(A, z, noise_var, mean, cov, xp=np):
    """The mean, the covariance and the log evidence, from the joint Gaussian of (ξ, z)."""
    S = A @ cov @ A.T + xp.diag(noise_var * xp.ones(len(z)))
    gain, error = xp.linalg.solve(S, A @ cov).T, z - A @ mean
    squares = error @ xp.linalg.solve(S, error)
    evidence = -(xp.linalg.slogdet(2 * np.pi * S)[1] + squares) / 2
    return mean + gain @ error, cov - gain @ A @ cov, evidence


def evidence(A, z, noise_var, prior_var):
    return multivariate_normal(cov=noise_var * np.eye(len(z)) + prior_var * A @ A.T).logpdf(z)


def profile(A, z, ratios):
    """The log evidence at each σ_ξ² / σ_ζ², and the σ_ζ² that is best there."""
    U, s, _ = np.linalg.svd(A)
    inflation = 1 + np.multiply.outer(ratios, np.pad(s, (0, len(z) - len(s))) ** 2)
    noise_var = np.mean((z @ U) ** 2 / inflation, axis=-1)
    return -(
        np.log(inflation).sum(-1) + len(z) * np.log(2 * np.pi * np.e * noise_var)
    ) / 2, noise_var


def peaks(A, z):
    """Every local maximum of the evidence as (value, σ_ζ², σ_ξ²), highest first, by brute force."""
    logs = np.linspace(-25, 45, 1401) - 2 * np.log(np.linalg.norm(A, 2))
    values = profile(A, z, np.exp(logs))[0]
    ratios = [0.0] if values[0] >= values[100] else []
    if values[-1] >= values[-100] - 1e-9:
        ratios.append(np.exp(logs[-1]))
    middle = values[1:-1]
    tops = (middle > values[:-2]) & (middle >= values[2:])
    for i in np.flatnonzero(tops & (2 * middle - values[:-2] - values[2:] > 1e-11)):
        found = minimize_scalar(
            lambda t: -profile(A, z, np.exp(t))[0], bounds=logs[[i, i + 2]], options={"xatol": 1e-9}
        )
        ratios.append(np.exp(found.x))
    values, noise_vars = profile(A, z, np.array(ratios))
    return sorted(zip(values, noise_vars, noise_vars * ratios, strict=True), reverse=True)
