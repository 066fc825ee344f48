"""The likelihood and its score for many trials of a model with many outputs, as a large fit needs.

panel        the trials, in groups that share their covariances
passes       the filter and the smoother, whose cost does not depend on the number of outputs
outputs      what the observations say of the states, under Gaussian noise or a family
score        the E-step of EM, which gives the likelihood and its gradient
information  the curvature by which the M-step divides that gradient
"""

from .information import in_standard_errors, through_the_states
from .panel import Outputs, Parts, Trials, is_possible, parts_of
from .score import Moments, first_signal, is_precise, likelihood
