"""Maximise an objective. Nothing here knows about filters or regressions.

`loop` is the way in. `climb` takes one step of one climb, `curvature` measures and examines a peak,
and `restarts` runs those two from start to start. `implicit` differentiates the result.
"""

from .declaring import bounded, covariance, positive, probabilities, stationary
from .loop import maximize
