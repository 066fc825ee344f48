"""A reference that shares nothing with the filters: all states and outputs as one Gaussian."""

import jax.numpy as jnp
import numpy as np

import jaxkf


def _each(part, rank, steps):
    return [part[t] if part.ndim > rank else part for t in range(steps)]


def posterior(parts, y, xp=np):
    """Condition the joint Gaussian on the finite entries of y.

    Returns the log-likelihood, the state means (T, n) and their covariance (T, n, T, n). A flat
    prior, `parts["flat"]` with a column per direction, is handled by generalised least squares.
    """
    steps, n = len(y), len(parts["mean"])
    F, Q, c = (_each(parts[k], r, steps - 1) for k, r in (("F", 2), ("Q", 2), ("c", 1)))
    H, R, d = (_each(parts[k], r, steps) for k, r in (("H", 2), ("R", 2), ("d", 1)))

    def block_diagonal(blocks):
        zero = xp.zeros_like(blocks[0])
        return xp.block(
            [[b if i == j else zero for j in range(steps)] for i, b in enumerate(blocks)]
        )

    eye = xp.eye(steps * n)
    rows, means = [eye[:n]], [parts["mean"]]
    for t in range(steps - 1):
        rows.append(F[t] @ rows[-1] + eye[(t + 1) * n : (t + 2) * n])
        means.append(F[t] @ means[-1] + c[t])
    spread, mean = xp.concatenate(rows), xp.concatenate(means)
    cov = spread @ block_diagonal([parts["P"], *Q]) @ spread.T

    seen = np.flatnonzero(~np.isnan(np.ravel(y)))
    sensor = block_diagonal(H)[seen]
    error = np.ravel(y)[seen] - sensor @ mean - xp.concatenate(d)[seen]
    total = sensor @ cov @ sensor.T + block_diagonal(R)[np.ix_(seen, seen)]
    precision = xp.linalg.inv(total)
    gain = cov @ sensor.T @ precision
    log_det, cov = xp.linalg.slogdet(total)[1], cov - gain @ sensor @ cov
    if "flat" in parts:
        flat = spread[:, :n] @ parts["flat"]
        design = sensor @ flat
        information = design.T @ precision @ design
        estimate = xp.linalg.solve(information, design.T @ precision @ error)
        mean, error = mean + flat @ estimate, error - design @ estimate
        left = flat - gain @ design
        cov += left @ xp.linalg.solve(information, left.T)
        log_det += xp.linalg.slogdet(information)[1]
        # Flat states that drive no others are flat, at unit volume, at the first observed row.
        own, first = np.asarray(parts["flat"]).any(axis=1), seen[0] // np.shape(y)[1]
        if first and (own.all() or (xp is np and not any(x[~own][:, own].any() for x in F))):
            log_det -= 2 * xp.linalg.slogdet(parts["flat"].T @ flat[first * n : (first + 1) * n])[1]
    value = -(len(seen) * np.log(2 * np.pi) + log_det + error @ precision @ error) / 2
    return value, (mean + gain @ error).reshape(steps, n), cov.reshape(steps, n, steps, n)


def smoothed(parts, y, xp=np):
    """The log-likelihood, and the mean and covariance of each state."""
    value, mean, cov = posterior(parts, y, xp)
    return value, mean, xp.stack([cov[t, :, t] for t in range(len(y))])


def until(y, steps):
    """The observations with all but the first `steps` missing."""
    return np.where(np.arange(len(y))[:, None] < steps, y, np.nan)


def random_problem(seed, n, m, steps=7, varying="", flat=0, singular=False, gaps=0.25):
    """Random parts, those named in `varying` with one entry a step, and observations."""
    rng = np.random.default_rng(seed)

    def draw(name, *shape):
        length = steps - (name in "FQc")
        return rng.normal(size=(length, *shape) if name in varying else shape)

    def covariance(name, size, rank):
        root = draw(name, size, rank) / np.sqrt(rank)
        return root @ np.swapaxes(root, -1, -2)

    rank = max(n // 2, 1) if singular else n + 2
    parts = {
        "F": draw("F", n, n) * 0.9 / np.sqrt(n),
        "Q": covariance("Q", n, rank),
        "c": draw("c", n),
        "H": draw("H", m, n),
        "R": covariance("R", m, m + 2),
        "d": draw("d", m),
        "mean": rng.normal(size=n),
        "P": covariance("P", n, rank),
    }
    if flat:
        parts["P"][:flat] = parts["P"][:, :flat] = 0
        parts["flat"] = np.eye(n)[:, :flat]
    y = 2 * rng.normal(size=(steps, m))
    return parts, np.where(rng.random(y.shape) < gaps, np.nan, y)


def model_of(parts):
    """The same parts as a jaxkf model."""
    cov = parts["P"]
    if "flat" in parts:
        unknown = np.diag(np.asarray(parts["flat"]).any(axis=1))
        cov = (np if isinstance(cov, np.ndarray) else jnp).where(unknown, np.inf, cov)
    return jaxkf.LinearModel(
        transition=parts["F"],
        transition_cov=parts["Q"],
        observation=parts["H"],
        observation_cov=parts["R"],
        prior=jaxkf.Gaussian(parts["mean"], cov),
        transition_offset=parts["c"],
        observation_offset=parts["d"],
    )
