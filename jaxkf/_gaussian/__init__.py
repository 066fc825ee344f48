"""A Gaussian belief and its two operations, predict and update.

`kalman` has the two steps. Each form of a covariance has a module: `covariance`, `factored`, and
`differentiable`, which pairs them. `gaussian` has the `Gaussian` that users hold.
"""

from .gaussian import Gaussian as Gaussian
from .gaussian import cast as cast
from .gaussian import condition as condition
from .gaussian import covariance_pattern as covariance_pattern
from .gaussian import declared_float as declared_float
from .gaussian import is_valid as is_valid
from .gaussian import precision as precision
from .gaussian import shown_cov as shown_cov
from .gaussian import size_of as size_of
from .gaussian import spoiled as spoiled
from .moments import Moments as Moments
