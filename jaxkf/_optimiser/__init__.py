"""Maximise an objective. Nothing here knows about filters or regressions.

`search` is the way in. It takes the steps of a `climb` from start to start, and examines the
`curvature` at the peak. `implicit` differentiates the result. `large` is for many parameters.
"""

from .declaring import bounded, covariance, positive, probabilities, stationary
from .search import maximize
