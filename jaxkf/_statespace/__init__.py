"""State-space models, linear and nonlinear, and the loops that serve them both.

From the top down:

    inference, online, sampling, ...   the public functions
    dispatch                           chooses the form and the shortcuts, and gives derivatives
    laplace/                           any density of y, by way of Gaussian passes
    shortcuts/                         exact identities that save work, each around a plain pass
    switching/                         the filter and the smoother over several regimes
    passes/                            the filter, the smoother and the score
    diffuse/                           how a linear model's flat prior is integrated out
    system, equation, families/        a model in the one shape that the passes take
    model, linear                      the models that users hold
"""

from .discretize import discretize
from .forecasting import forecast
from .inference import filter, log_likelihood, smooth
from .linear import LinearModel, stationary_prior
from .online import predict, update
from .results import Estimates, Filtered
from .sampling import sample_paths, simulate
from .switching.model import SwitchingModel
