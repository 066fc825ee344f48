"""A Gaussian belief and its two operations, predict and update.

Start with `covariance`, which has the textbook's equations, and `kalman`, which has the two steps.
`form` says what any other way of holding a covariance must provide. `diffuse` amends the update for
a flat prior. `gaussian` is what users hold.
"""

from .gaussian import (
    Gaussian,
    Known,
    cast,
    condition,
    covariance_pattern,
    declared_float,
    is_valid,
    precision,
    shown_cov,
    size_of,
    valid_or_nan,
)
from .moments import Moments
