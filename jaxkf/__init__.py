"""Kalman filtering and Bayesian regression in JAX, differentiable end to end."""

from ._status import Status as Status
