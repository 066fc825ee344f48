"""Distributions for counts, proportions and other observations that are not Gaussian.

A family says how each output is distributed given its *signal*, H x + d. Pass one to
`jaxkf.LinearModel` as `family`, or to `Components.observed`. An exposure or a number of trials is
one number, or has an entry for each step: (T,), or (T, m). A dispersion or a shape is one number
or one for each output; if it is None, `jaxkf.fit` learns it under that name.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ._inputs import Numbers, as_array, check_finite, float_type, is_traced, require, shape_error
from ._statespace.families import Family
from ._statespace.families.binomial import Binomial
from ._statespace.families.custom import CustomFamily, OnKeyData
from ._statespace.families.log_link import Gamma, NegativeBinomial, Poisson

__all__ = ["binomial", "custom", "gamma", "negative_binomial", "poisson"]


def poisson(exposure: Numbers = 1) -> Family:
    """Counts whose mean and variance are `exposure` exp(signal).

    >>> model = jaxkf.LinearModel(1.0, 0.0, 1.0, 0.0, family=jaxkf.families.poisson())
    >>> print(f"{np.exp(jaxkf.smooth(model, [0, 3, 1, 2]).mean[0, 0]):.3f}")  # the mean count
    1.500
    """
    return Poisson(_parameter("exposure", exposure, most_axes=2))


def negative_binomial(dispersion: Numbers = None, exposure: Numbers = 1) -> Family:
    """Counts of mean μ = `exposure` exp(signal), and of variance μ + `dispersion` μ².

    >>> jaxkf.components.level().observed(jaxkf.families.negative_binomial()).names
    ('dispersion', 'level_var')
    """
    given = None if dispersion is None else _parameter("dispersion", dispersion, most_axes=1)
    return NegativeBinomial(given, _parameter("exposure", exposure, most_axes=2))  # type: ignore[arg-type]


def binomial(trials: Numbers = 1) -> Family:
    """The successes in some `trials`, whose log odds are the signal. y is a count, not a share.

    >>> jaxkf.components.level().observed(jaxkf.families.binomial([10, 12, 9])).names
    ('level_var',)
    """
    family = Binomial(_parameter("trials", trials, most_axes=2))
    family.check_size()
    return family


def gamma(shape: Numbers = None) -> Family:
    """Values above zero, of mean μ = exp(signal) and of variance μ² / `shape`.

    >>> jaxkf.components.level().observed(jaxkf.families.gamma()).names
    ('shape', 'level_var')
    """
    if shape is not None:
        shape = _parameter("shape", shape, most_axes=1)
        require(shape > 0, "shape must be above zero")
    return Gamma(shape)


def custom(
    log_prob: Callable[[Array, Array], Array],
    sample: Callable[[PRNGKeyArray, Array], Array] | None = None,
) -> Family:
    """Any density that is log-concave in the signal. Another gets the status `NOT_LOG_CONCAVE`.

    Args:
        log_prob: ``log_prob(y, signal)``, for one output at one step, written with `jax.numpy`.
            What it closes over can be learned, by a function that builds the model.
        sample: ``sample(key, signal)`` draws one y. Only `simulate` and `forecast` need it.

    >>> volatility = jaxkf.families.custom(lambda y, s: -(s + y**2 * jnp.exp(-s)) / 2)
    >>> jaxkf.components.autoregression().observed(volatility).names
    ('autoregression_var', 'autoregression_coefficients')
    """
    require(sample is None or callable(sample), "sample must be a function of (key, signal)")
    sampler = None if sample is None else OnKeyData(sample)
    return CustomFamily(log_prob, sampler).in_precision(float_type())


def _parameter(name: str, value: Numbers, most_axes: int) -> Any:
    """A checked array at full precision. A model casts it to its own."""
    value = as_array(name, value, float_type(value) if is_traced(value) else np.float64)
    if value.ndim > most_axes or value.size == 0:
        shapes = [("T",), ("T", "m")] if most_axes > 1 else [("m",)]
        raise shape_error(name, value.shape, (), *shapes)
    check_finite(name, value)
    require(value >= 0, f"{name} must be zero or more")
    return value
