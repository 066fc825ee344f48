"""The unscented transform, and one Bayesian update through a nonlinear sensor."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, cast, is_valid, precision, size_of, valid_or_nan
from .._gaussian.differentiable import Differentiable
from .._gaussian.gaussian import belief_of, from_belief, parts_of, updated
from .._gaussian.kalman import Belief, LinearMap
from .._gaussian.moments import Moments
from .._gaussian.noise import observation_noise
from .._inputs import Numbers, as_array, as_count, full_covariance, is_covariance, require
from .._precision import widening
from .._pytree import changed, is_traced, record
from .._statespace.equation import wrapped
from .._statespace.system import one_observation
from ..rules import Rule
from .linearize import Nonlinear
from .model import checked_angles, checked_function, checked_rule


@record
class Transformed(Moments):
    """The mean (m,) and covariance (m, m) of a function of x, from `unscented_transform`.

    Attributes:
        cross_cov: Cov(x, y), of shape (n, m).
        points: the sigma points, one a row: the mean, those on one side, and their mirror
            images. Noise that is not additive has columns after those of x.
        values: the function at each point.
        mean_weights: each point's weight in the mean.
        cov_weights: each point's weight in the covariances.
    """

    cross_cov: Float[Array, "n m"]
    points: Float[Array, "points k"]
    values: Float[Array, "points m"]
    mean_weights: Float[Array, " points"]
    cov_weights: Float[Array, " points"]


@widening
def unscented_transform(
    g: Gaussian,
    fn: Callable[..., Any],
    noise_cov: Numbers = 0.0,
    *,
    rule: Rule | None = None,
    additive: bool = True,
    angles: Any = (),
) -> Transformed:
    """The moments of y = fn(x) + N(0, noise_cov) for x ~ g (Julier and Uhlmann, 1997).

    For points xᵢ and weights wᵢ that reproduce g, the mean is Σ wᵢ fn(xᵢ), and the covariances
    are the weighted sums of products of deviations.

    Args:
        g: the distribution of x, which may be singular but not flat.
        fn: a function of x (n,), to a vector (m,) or a number.
        noise_cov: (), (m,) or (m, m).
        rule: from `jaxkf.rules`; by default ``rules.unscented()``.
        additive: if False, y = fn(x, noise), and `noise_cov` is of the size of that argument.
        angles: the indices of the outputs that are angles, in radians.

    >>> square = jaxkf.unscented_transform(jaxkf.Gaussian(1.0, 4.0), lambda x: x**2)
    >>> print(square.mean, square.cov, square.points[:, 0], square.mean_weights)
    [5.] [[48.]] [ 1.  3. -1.] [0.  0.5 0.5]
    """
    dtype = precision(g, noise_cov)
    cov = as_array("noise_cov", noise_cov, dtype)
    nonlinear, cov = _prepared(g, fn, "noise_cov", cov, rule, additive, angles)
    if not is_traced(g.cov):
        require(np.isfinite(g.cov), "g has an infinite variance; sigma points need a finite one")
    return _transform(nonlinear, cast(g, dtype), cov)


@widening
def unscented_condition(
    g: Gaussian,
    fn: Callable[..., Any],
    R: Numbers,
    z: Numbers,
    *,
    rule: Rule | None = None,
    additive: bool = True,
    angles: Any = (),
    iterations: int = 1,
) -> tuple[Gaussian, Float[Array, ""]]:
    """`condition` for z = fn(x) + N(0, R): the posterior of x ~ g, and the log evidence.

    NaN entries of z are missing. Each further iteration places the points by the latest
    posterior and updates the prior afresh (García-Fernández and others, 2015), which helps when
    the sensor is much sharper than the prior. The other arguments are those of
    `unscented_transform`.

    >>> prior = jaxkf.Gaussian(1.0, 1.0)
    >>> root, _ = jaxkf.unscented_condition(prior, lambda x: x**3, 1e-6, 8.0, iterations=10)
    >>> print(root.mean.round(3))
    [2.]
    """
    dtype = precision(g, R, z)
    nonlinear, cov = _prepared(g, fn, "R", as_array("R", R, dtype), rule, additive, angles)
    z = one_observation("z", z, nonlinear.outputs, dtype, ". It must match the result of fn")
    iterations = as_count("iterations", iterations, least=1)
    return _condition(nonlinear, cast(g, dtype), cov, z, iterations)


def _prepared(
    g: Gaussian, fn: Any, cov_name: str, cov: Any, rule: Any, additive: bool, angles: Any
) -> tuple[Nonlinear, Any]:
    function = checked_function("fn", fn, cov_name, cov, size_of("g", g), additive, None)
    angles = checked_angles("angles", angles, function.outputs)
    nonlinear = Nonlinear(function.whole(), checked_rule(rule), bool(additive), angles, (), ())
    if nonlinear.is_affine:  # An angle is then as far from the centre's as it seems.
        nonlinear = changed(nonlinear, state_angles=tuple(range(len(g.mean))))
    return nonlinear, full_covariance(cov, function.noise_size(additive))


@running.jit
@la.full_precision
def _transform(nonlinear: Nonlinear, g: Gaussian, noise_cov: Array) -> Transformed:
    valid = is_valid(g) & is_covariance(g.cov) & is_covariance(noise_cov)
    P, noise_cov = la.symmetrized(g.cov), la.symmetrized(noise_cov)
    matrix, mean, cov = nonlinear.linearized(g.mean, P, noise_cov, None)
    valid &= jnp.all(jnp.isfinite(mean))
    centre, root = nonlinear.joint(g.mean, P, noise_cov)
    offsets, weights, origin_bonus = nonlinear.pairs
    offsets = np.concatenate([np.zeros((1, len(centre))), offsets, -offsets])
    weights = np.concatenate([[1 - weights.sum()], weights / 2, weights / 2])
    is_origin = np.arange(len(weights)) == 0
    points = centre[None] + offsets.astype(root.dtype) @ root.T
    return Transformed(
        mean=valid_or_nan(wrapped(mean, nonlinear.angles), valid),
        cov=valid_or_nan(la.symmetrized(matrix @ P @ matrix.T + cov), valid),
        cross_cov=valid_or_nan(P @ matrix.T, valid),
        points=points,
        values=nonlinear.values(points, None),
        mean_weights=jnp.asarray(weights, root.dtype),
        cov_weights=jnp.asarray(weights + origin_bonus * is_origin, root.dtype),
    )


@running.jit(static_argnums=4)
@la.full_precision
def _condition(
    nonlinear: Nonlinear, g: Gaussian, R: Array, z: Array, iterations: int
) -> tuple[Gaussian, Array]:
    valid = is_valid(g) & is_covariance(R) & ~jnp.any(jnp.isinf(z))
    parts, form, R = parts_of(g), Differentiable.of(z.dtype), la.symmetrized(R)
    prior = belief_of(parts)

    def iterate(latest: tuple[Belief, Array], _: None) -> tuple[tuple[Belief, Array], None]:
        about, P = latest[0].mean[:, 0], form.matrix(latest[0].cov)
        matrix, mean, cov = nonlinear.linearized(about, P, R, None, diffuse=True)
        noise = observation_noise(la.Sparse.of(cov), may_be_noise_free=True)
        at_prior = mean + matrix @ (parts.mean - about)
        line = LinearMap(la.Sparse.of(matrix), at_prior, noise, centred=True)
        after, log_evidence = updated(prior, line, wrapped(z, nonlinear.angles, mean))
        return (after._replace(cov=form.compressed(after.cov)), log_evidence), None

    start = prior, jnp.zeros((), z.dtype)
    (after, log_evidence), _ = jax.lax.scan(iterate, start, length=iterations)
    untouched = parts.untouched & jnp.all(jnp.isnan(z))
    return from_belief(after, untouched, valid), valid_or_nan(log_evidence, valid)
