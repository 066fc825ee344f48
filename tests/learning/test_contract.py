"""A new kind of component, or of form, needs only its own class; and a mistake in one is named."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import _linalg as la
from jaxkf import components as c
from jaxkf._components.component import Component, Matrices, variance
from jaxkf._gaussian.covariance import Covariance
from jaxkf._pytree import record, static
from jaxkf._statespace.passes import tasks
from jaxkf._statespace.passes.sequential import Sequential
from jaxkf._statespace.system import system_of

from ..statespace import joint


@record
class Drift(Component):
    size: int = static(default=2)
    name = "drift"

    def parameters(self):
        return {"drift_var": variance()}

    def constraints(self, scale):
        return {}

    def matrices(self, values):
        Q = jnp.eye(2) * values["drift_var"]
        return Matrices(np.tri(2).T, Q, np.array([1, 0]), prior_cov=3 * Q)


def model_of(component):
    return c.Components._of(component).model({"observation_var": 1.0, "drift_var": 2.0})


def test_arrays_serve_as_well_as_lists():
    model = model_of(Drift())
    assert_allclose(model.transition, [[1, 1], [0, 1]])
    assert_allclose(np.ravel(model.observation), [1, 0])
    assert_allclose(model.prior.cov, 6 * np.eye(2))


def test_mistakes_are_named():
    class Bare(Drift):
        pass

    @record
    class WithSetting(Drift):
        order: int = 1

    with pytest.raises(
        ValueError, match=r"drift has size 1, but its transition has shape \(2, 2\)"
    ):
        model_of(Drift(size=1))
    with pytest.raises(ValueError, match="decorate Bare with @record"):
        model_of(Bare())
    with pytest.raises(ValueError, match=r"WithSetting.*static\(\)"):
        model_of(WithSetting())
    with pytest.raises(ValueError, match="constraints of drift must be for .'drift_var'"):
        jaxkf.fit(c.Components._of(Drift()), np.arange(9.0))


@dataclasses.dataclass(frozen=True)
class Joseph(Covariance):
    def update(self, P, h, output):
        _, gain = super().update(P, h, output)
        left = P - jnp.outer(gain.K, h @ P)  # This is (I - K h) P.
        P = left - jnp.outer(h @ left.T, gain.K) + la.weighted_outer(gain.K, output.r)
        return la.symmetrized(P), gain


def test_a_new_form_needs_only_its_equations():
    parts, y = joint.random_problem(0, n=2, m=1, flat=1)
    system, _ = system_of(joint.model_of(parts))
    passes = Sequential(Joseph(y.dtype))
    summary, found, *_ = jax.jit(lambda x: tasks.smooth(passes, x, jnp.asarray(y), None))(system)
    for x, expected in zip(
        (summary.log_likelihood, found.mean, found.cov), joint.smoothed(parts, y), strict=True
    ):
        assert_allclose(x, expected)
