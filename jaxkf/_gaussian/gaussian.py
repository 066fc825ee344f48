"""The Gaussian that users hold, and the Bayesian update."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _linalg as la
from .. import _running as running
from .._inputs import (
    Numbers,
    as_array,
    check_covariance,
    check_covariance_shape,
    check_finite,
    check_observations,
    float_type,
    full_covariance,
    is_covariance,
    is_traced,
    require,
    shape_error,
    typed_float,
)
from .._pytree import assemble, record
from . import flat, kalman
from .differentiable import differentiable
from .moments import Moments
from .noise import sensor_noise, upper_root


@record
class Gaussian(Moments):
    """The belief x ~ N(mean, cov) about a vector of n unknowns.

    Args:
        mean: shape (n,), or one number for every entry.
        cov: a variance for every entry (), one for each (n,), or a matrix (n, n). It may be
            singular. An infinite variance means that nothing is known of that entry.

    A Gaussian that jaxkf returns also remembers a square root of `cov`, and which combinations
    of its unknown entries are known, so that a chain of updates loses nothing on the way. An
    entry that is still unknown shows an infinite variance and zero covariances.

    >>> g = jaxkf.Gaussian([1.0, 2.0], [4.0, 9.0])
    >>> g.std.tolist()
    [2.0, 3.0]
    """

    # Used only while they agree with `cov`, so that replacing `cov` cannot leave them stale.
    _finite: Float[Array, "n n"] = dataclasses.field(repr=False)
    _root: Float[Array, "n n"] = dataclasses.field(repr=False)
    _flat: Float[Array, "n n"] = dataclasses.field(repr=False)

    def __init__(self, mean: Numbers, cov: Numbers) -> None:
        typed, dtype, given = typed_float(mean, cov), float_type(mean, cov), cov
        mean, cov = as_array("mean", mean, dtype), as_array("cov", cov, dtype)
        if mean.ndim > 1 or mean.size == 0:
            raise shape_error("mean", mean.shape, (), ("n",))
        size = len(mean) if mean.ndim else len(cov) if cov.ndim else 1
        check_covariance_shape("cov", cov, size)
        check_finite("mean", mean)
        check_covariance("cov", cov, flat=True)
        empty = np.zeros((size, size), dtype)
        vars(self).update(
            mean=mean + np.zeros(size, dtype),
            cov=full_covariance(cov, size),
            _finite=empty,
            _root=empty,
            _flat=empty,
            # Not part of the pytree: true of this very object, and gone from any rebuilt one.
            _typed=typed,
            _pattern=covariance_pattern(given, size),
        )

    def log_prob(self, x: Numbers) -> Float[Array, " *points"]:
        """The log density at a point (n,), or at each of many (..., n).

        NaN entries are integrated out. A singular Gaussian gives -inf away from its support.
        """
        size, dtype = size_of("the Gaussian", self), precision(self, x)
        x = as_array("x", x, dtype)
        x = x[None] if x.ndim == 0 else x
        if x.shape[-1] != size:
            raise shape_error("x", x.shape, ("...", size))
        eye = np.eye(size, dtype=dtype)
        zero, pattern = np.zeros((), dtype), covariance_pattern(0.0, size)
        return jnp.vectorize(
            lambda x: _condition(cast(self, dtype), eye, zero, x, pattern)[1], signature="(n)->()"
        )(x)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Array:
        """Draws of shape ``(*shape, n)``, differentiable in the mean and the covariance."""
        size_of("the Gaussian", self)
        if not is_traced(self.cov):
            require(np.isfinite(self.cov), "cannot sample an infinite variance; give a finite one")
        return _sample(self, key, tuple(np.atleast_1d(shape).astype(int).tolist()))


def covariance_pattern(given: Numbers, size: int) -> Any:
    """The zeros and infinities of a covariance of any rank, written out as a matrix."""
    known = np.array(la.pattern_of(given, keep=(0.0, np.inf)), object)
    if known.ndim < 2:
        known = np.where(np.eye(size, dtype=bool), known, 0.0)
    return la.as_pattern(np.where(known == known.T, known, np.array(None)))


def size_of(name: str, g: Gaussian) -> int:
    """The number of entries of what must be a single Gaussian."""
    if not isinstance(g, Gaussian):
        raise ValueError(f"{name} must be a jaxkf.Gaussian(mean, cov); got {type(g).__name__}")
    if np.ndim(g.mean) != 1:
        raise ValueError(
            f"{name} is a batch, with means of shape {np.shape(g.mean)}; map over it with jax.vmap"
        )
    return len(g.mean)


def declared_float(*values: Any) -> np.dtype | None:
    """`typed_float`, where a Gaussian or model made of Python numbers has no precision yet."""

    def marked(x: Any) -> bool:
        return hasattr(x, "_typed")

    leaves = jax.tree.leaves(values, is_leaf=marked)
    return typed_float(
        [
            x if not marked(x) else None if x._typed is None else np.empty(0, x._typed)
            for x in leaves
        ]
    )


def precision(*values: Any) -> np.dtype:
    """The precision in which to combine Gaussians, models and arrays."""
    found = declared_float(*values)
    return float_type() if found is None else found


def cast(g: Gaussian, dtype: Any) -> Gaussian:
    """The same Gaussian in a given precision."""
    return jax.tree.map(lambda x: x.astype(dtype), g)


def is_valid(g: Gaussian) -> Array:
    """Whether a traced Gaussian would have passed the checks on a concrete one."""
    return is_covariance(g.cov, flat=True) & jnp.all(jnp.isfinite(g.mean))


def finite_part(cov: Array) -> Array:
    """A covariance without the rows and columns of its infinite variances."""
    unknown = jnp.isinf(jnp.diagonal(cov))
    return la.where(unknown[:, None] | unknown[None, :], 0.0, cov)


def shown_cov(finite: Array, reach: Array | None) -> Array:
    """A covariance as users see it, with infinite variances where a flat direction reaches."""
    if reach is None:
        return finite
    unknown = reach
    eye = np.eye(unknown.shape[-1], dtype=bool).reshape(
        (1,) * (finite.ndim - 2) + finite.shape[-2:]
    )
    edge = la.where(eye, jnp.full_like(finite, jnp.inf), 0.0)
    return la.where(unknown[..., :, None] | unknown[..., None, :], edge, finite)


class Parts(NamedTuple):
    """x = mean + root w + basis δ, with w standard normal and δ flat; cov = root rootᵀ."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    root: Float[Array, "n n"] | None
    basis: Float[Array, "n k"] | None
    declared: Any  # whether the flat states are still as the user declared them


@la.full_precision
def parts_of(g: Gaussian) -> Parts:
    """A Gaussian's finite and flat parts."""
    g = jax.tree.map(jnp.asarray, g)
    unknown = jnp.isinf(la.diagonal(g.cov))
    edge = unknown[:, None] | unknown[None, :]
    root, remembered = la.frozen(g._root), la.where(edge, g._finite, g.cov)
    std = jnp.sqrt(jnp.sum(root * root, axis=1))
    margin = la.rounding(root.dtype) * len(root) * la.outer(std, std)
    current = jnp.all(jnp.abs(root @ root.T - remembered) <= margin)
    current &= jnp.all(flat.reach(g._flat) == unknown)
    cov = la.symmetric(la.where(current, remembered, finite_part(g.cov)))
    root = la.where(current, root, upper_root(la.Sparse.of(cov), root.dtype).value)
    basis = la.where(current, g._flat, jnp.diag(unknown.astype(root.dtype)))
    return Parts(g.mean, cov, root, basis, ~current)


def from_parts(parts: Parts, valid: Any = True) -> Gaussian:
    """The Gaussian with these parts; its mean and covariance are NaN unless `valid`."""
    mean, cov, root, basis, declared = parts
    basis = jnp.zeros_like(cov) if basis is None else basis
    basis = la.padded(basis, 0, len(cov) - basis.shape[1], axis=1)
    return assemble(
        Gaussian,
        mean=spoiled(mean, valid),
        cov=spoiled(shown_cov(cov, flat.reach(basis)), valid),
        _finite=cov,
        _root=upper_root(la.Sparse.of(cov), cov.dtype).value if root is None else root,
        _flat=la.where(jnp.asarray(declared), 0.0, basis),
    )


def belief_of(parts: Parts) -> kalman.Belief:
    """A belief in the `differentiable` form."""
    cov = differentiable(parts.mean.dtype).of(parts.cov, parts.root)
    return kalman.Belief(parts.mean[:, None], cov, parts.basis)


def from_belief(belief: kalman.Belief, declared: Any, valid: Any) -> Gaussian:
    """The Gaussian for a belief in the `differentiable` form."""
    root, cov = differentiable(belief.mean.dtype).narrowed(belief.cov)
    return from_parts(Parts(belief.mean[:, 0], cov, root, belief.basis, declared), valid)


def spoiled(x: Array, valid: Any) -> Array:
    """NaN unless valid, so that an answer to a bad question cannot pass for a good one.

    So is its derivative.
    """
    return x if valid is True else la.nan_unless(valid, x)


@running.jit(static_argnums=2)
@la.full_precision
def _sample(g: Gaussian, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    mean, cov, root, *_ = parts_of(g)
    assert root is not None
    root = root * la.where(jnp.diagonal(root) < 0, -1.0, jnp.ones_like(mean))[None, :]
    root = la.pin(root, la.cholesky(cov[::-1, ::-1], mean.dtype)[::-1, ::-1])
    draws = jax.random.normal(key, (*shape, len(mean)), mean.dtype) @ root.T
    return spoiled(draws + jnp.broadcast_to(mean, draws.shape), is_covariance(g.cov))


def updated(
    belief: kalman.Belief, sensor: kalman.Map, z: Array, update: Any = kalman.update
) -> tuple[kalman.Belief, Array]:
    """A belief in the `differentiable` form after an observation, and the log evidence."""
    scale = jnp.abs(sensor.matrix.dense(z.dtype)) @ jnp.abs(belief.mean[:, 0])
    scale += jnp.abs(kalman.image(sensor, belief.mean)[:, 0])
    observed = kalman.Observed(z, (~jnp.isnan(z)).astype(z.dtype), scale)
    form, plan = differentiable(z.dtype), running.Plan()
    after, done = update(form, plan, belief, sensor, observed)
    return after, done.totals.log_likelihood()


@running.jit(static_argnums=4)
@la.full_precision
def _condition(g: Gaussian, H: Array, R: Array, z: Array, pattern: Any) -> tuple[Gaussian, Array]:
    valid = is_valid(g) & is_covariance(R) & jnp.all(jnp.isfinite(H)) & ~jnp.any(jnp.isinf(z))
    noise = sensor_noise(la.Sparse(full_covariance(R, len(z)), pattern), z.dtype, True)
    prior = parts_of(g)
    after, log_evidence = updated(belief_of(prior), kalman.Map(la.Sparse.of(H), None, noise), z)
    declared = prior.declared & jnp.all(jnp.isnan(z))
    return from_belief(after, declared, valid), spoiled(log_evidence, valid)


def condition(g: Gaussian, H: Numbers, R: Numbers, z: Numbers) -> tuple[Gaussian, Float[Array, ""]]:
    """The posterior of x ~ g given z = H x + N(0, R), and the log evidence log p(z).

    With S = H P Hᵀ + R and K = P Hᵀ S⁻¹, the mean moves by K (z - H m) and the covariance
    falls by K S Kᵀ. The update is made on a square root of P, so it is safe in float32.

    Args:
        g: the prior, which may be singular or flat.
        H: a matrix (m, n), a single row (n,), or a multiple of the identity ().
        R: the noise covariance: (), (m,) or (m, m). It may be singular.
        z: the observation, (m,) or a number. NaN entries are missing.

    Bad values that are traced, and so cannot raise, give NaN.

    >>> posterior, log_evidence = jaxkf.condition(jaxkf.Gaussian(0.0, 1.0), H=1.0, R=2.0, z=0.5)
    >>> print(f"{posterior.mean[0]:.4f} {posterior.cov[0, 0]:.4f} {log_evidence:.4f}")
    0.1667 0.6667 -1.5099
    """
    size, dtype = size_of("g", g), precision(g, H, R, z)
    H, R, z = as_array("H", H, dtype), as_array("R", R, dtype), as_array("z", z, dtype)
    if H.ndim > 2 or (H.ndim and H.shape[-1] != size):
        raise shape_error("H", H.shape, (), (size,), ("m", size))
    H = H * np.eye(size, dtype=dtype) if H.ndim == 0 else H.reshape(-1, size)
    if z.shape != (len(H),) and (z.ndim, len(H)) != (0, 1):
        raise shape_error("z", z.shape, (len(H),))
    check_covariance_shape("R", R, len(H))
    check_finite("H", H)
    check_covariance("R", R)
    check_observations("z", z)
    return _condition(cast(g, dtype), H, R, z.reshape(-1), covariance_pattern(R, len(H)))
