"""A Gaussian belief and its two operations, predict and update.

Start with `covariance`, which has the textbook's equations, and `kalman`, which has the two steps.
`form` says what any other way of holding a covariance must provide. `diffuse` and `noise_free`
amend the update for a flat prior and for outputs without noise. `gaussian` is what users hold.
"""

from .gaussian import Gaussian as Gaussian
from .gaussian import Known as Known
from .gaussian import cast as cast
from .gaussian import condition as condition
from .gaussian import covariance_pattern as covariance_pattern
from .gaussian import declared_float as declared_float
from .gaussian import is_valid as is_valid
from .gaussian import precision as precision
from .gaussian import shown_cov as shown_cov
from .gaussian import size_of as size_of
from .gaussian import valid_or_nan as valid_or_nan
from .moments import Moments as Moments
