"""Nonlinear functions of Gaussians, and the model that is made of them."""

from .model import NonlinearModel as NonlinearModel
from .transform import Transformed as Transformed
from .transform import unscented_condition as unscented_condition
from .transform import unscented_transform as unscented_transform
