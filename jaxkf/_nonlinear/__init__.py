"""Nonlinear functions of Gaussians, and the model that is made of them."""

from .model import NonlinearModel
from .transform import Transformed, unscented_condition, unscented_transform
