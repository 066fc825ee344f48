"""The dense joint Gaussian in 90 digits, for variances so far apart that float64 cannot serve."""

import decimal
import math
from decimal import Decimal
from typing import NamedTuple

import numpy as np

# A flat prior is stood in for by this variance, which leaves some 40 digits for the rest.
_FLAT = Decimal(10) ** 36


class Parts(NamedTuple):
    """A time-invariant model with a prior mean of zero. Its covariances are given as variances."""

    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    P: np.ndarray


def _decimals(x):
    return np.frompyfunc(lambda x: _FLAT if x == np.inf else Decimal(x), 1, 1)(np.asarray(x))


def _joint(F, Q, H, R, P, steps):
    """The covariance of all outputs, that of the states with them, and the states' variances."""
    (m, n), P = H.shape, np.diag(P)
    cross, variances = np.zeros((steps, n, steps, m), object), []
    for t in range(steps):
        variances.append(np.diagonal(P))
        ahead, behind = P @ H.T, H
        for later in range(t, steps):
            cross[later, :, t], cross[t, :, later] = ahead, (behind @ P).T
            ahead, behind = F @ ahead, behind @ F
        P = F @ P @ F.T + np.diag(Q)
    cross = cross.reshape(steps, n, steps * m)
    outputs = (H @ cross).reshape(steps * m, -1) + np.diag(np.tile(R, steps))
    return outputs, cross.reshape(steps * n, -1), np.concatenate(variances)


def _condition(parts, y, with_states):
    outputs, cross, variances = _joint(*parts, len(y))
    seen = np.flatnonzero(~np.isnan(y.ravel()))
    rows = [outputs[np.ix_(seen, seen)], _decimals(y.ravel()[seen])[None]]
    rows = np.concatenate(rows + [cross[:, seen]] * with_states)
    # This is Cholesky's method, which also whitens the rows below the outputs' covariance.
    for j in range(len(seen)):
        rows[j:, j] -= rows[j:, :j] @ rows[j, :j]
        rows[j:, j] /= rows[j, j].sqrt()
    errors, gains = rows[len(seen)], rows[len(seen) + 1 :]
    value = -np.prod(np.diagonal(rows)).ln() - errors @ errors / 2
    value += np.sum(parts.P == _FLAT).item() * _FLAT.ln() / 2
    value -= Decimal(len(seen) * math.log(2 * math.pi) / 2)
    return value, gains @ errors, variances - np.sum(gains * gains, axis=1) if with_states else None


def smoothed(parts, y):
    """The log-likelihood, and the mean and the variance of each state at each step."""
    with decimal.localcontext(prec=90):
        value, *moments = _condition(Parts(*map(_decimals, parts)), y, with_states=True)
    return float(value), *(x.astype(float).reshape(len(y), -1) for x in moments)


def slope(parts, y, rates):
    """The log-likelihood's derivative as the logs of Q and R grow at these rates."""
    with decimal.localcontext(prec=90):
        here, step = Parts(*map(_decimals, parts)), Decimal(10) ** -15
        of_Q, of_R = (1 + step * _decimals(rate) for rate in rates)
        there = here._replace(Q=here.Q * of_Q, R=here.R * of_R)
        before, after = (_condition(x, y, with_states=False)[0] for x in (here, there))
        return float((after - before) / step)
