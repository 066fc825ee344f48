"""The Gaussian that users hold, and the Bayesian update."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import _linalg as la
from .. import _running as running
from .._inputs import (
    Diagonal,
    Numbers,
    as_array,
    as_count,
    as_unrounded,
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
from .._linalg import DType, Pattern
from .._precision import in_own_precision, is_declared, widening
from .._pytree import assemble, record, set_fields, transient
from . import kalman
from .differentiable import Differentiable
from .diffuse import Basis, is_diffuse
from .form import Form
from .moments import Moments
from .noise import observation_noise, upper_root


class Known(NamedTuple):
    """What was known of a Gaussian when it was made, and cannot be read off traced leaves."""

    # The precision of the arrays that it was made from. None if it was made from Python numbers,
    # so that it takes the precision of whatever it is used with.
    dtype: DType | None
    pattern: Pattern | None  # The zeros and infinities of `cov`; None if it may have a root too.
    diffuse_states: tuple[int, ...] | None = None  # The entries of infinite variance, if known.
    # Those entries in terms of δ, if they are not δ itself. Its determinant is ±1, so it matters
    # only to the likelihood of a series that leaves some of δ undetermined.
    flat_basis: Pattern | None = None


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

    # These are the finite part of the covariance, its root, and the basis of the diffuse part.
    # They are used only while they agree with `cov`, so replacing `cov` cannot leave them stale.
    _finite: Float[Array, "n n"] = dataclasses.field(repr=False)
    _root: Float[Array, "n n"] = dataclasses.field(repr=False)
    _flat: Float[Array, "n n"] = dataclasses.field(repr=False)
    _known: Known | None = transient(default=None, init=False)

    def __init__(self, mean: Numbers, cov: Numbers) -> None:
        typed, dtype, given = typed_float(mean, cov), float_type(mean, cov), cov
        mean, cov = as_unrounded("mean", mean, dtype), as_array("cov", cov, dtype)
        if mean.ndim > 1 or mean.size == 0:
            raise shape_error("mean", mean.shape, (), ("n",))
        size = len(mean) if mean.ndim else len(cov) if cov.ndim else 1
        require(size > 0, "cov is empty; a Gaussian needs at least one entry")
        check_covariance_shape("cov", cov, size)
        check_finite("mean", mean)
        check_covariance("cov", cov, flat=True)
        empty, known = np.zeros((size, size), dtype), Known(typed, covariance_pattern(given, size))
        set_fields(self, mean=mean + np.zeros(size, mean.dtype), cov=full_covariance(cov, size))
        set_fields(self, _finite=empty, _root=empty, _flat=empty, _known=known)

    @widening
    def log_prob(self, x: Numbers) -> Float[Array, " *points"]:
        """The log density at a point (n,), or at each of many (..., n).

        NaN entries are integrated out. A singular Gaussian gives -inf away from its support.
        """
        size, dtype = size_of("the Gaussian", self), precision(self, x)
        x = as_array("x", x, dtype)
        x = as_array("x", x if x.ndim else x[None], dtype, ("...", size))
        eye = np.eye(size, dtype=dtype)
        zero, pattern = np.zeros((), dtype), covariance_pattern(0.0, size)
        return jnp.vectorize(
            lambda x: _condition(cast(self, dtype), eye, zero, x, pattern)[1], signature="(n)->()"
        )(x)

    @in_own_precision
    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Array:
        """Draws of shape ``(*shape, n)``, differentiable in the mean and the covariance."""
        size_of("the Gaussian", self)
        if not is_traced(self.cov):
            require(np.isfinite(self.cov), "cannot sample an infinite variance; give a finite one")
        return _sample(
            self, key, tuple(as_count("shape", n) for n in np.atleast_1d(shape).tolist())
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state.get("_known"), dict):
            state["_known"] = Known(**state["_known"])
        elif state.keys() & {"_typed", "_pattern", "_flat_states"}:
            # Pickles of formats 1 and 2 kept each of these facts by itself, if it was known.
            state["_known"] = Known(
                dtype=state.pop("_typed", state["mean"].dtype),
                pattern=state.pop("_pattern", None),
                diffuse_states=state.pop("_flat_states", None),
            )
        vars(self).update(state)


def covariance_pattern(given: Numbers, size: int) -> Pattern:
    """The zeros and infinities of a covariance of any rank, written out as a matrix."""
    if isinstance(given, Diagonal):
        given = 1.0 if is_traced(given) else np.max(given.variances, axis=0, initial=0)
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


def declared_float(*values: Any) -> DType | None:
    """`typed_float`, where a Gaussian or model made of Python numbers has no precision yet."""
    parts = jax.tree.leaves(values, is_leaf=is_declared)
    types = [x._known.dtype for x in parts if is_declared(x)]
    examples = [np.empty(0, dtype) for dtype in types if dtype is not None]
    return typed_float(examples, [x for x in parts if not is_declared(x)])


def precision(*values: Any) -> DType:
    """The precision in which to combine Gaussians, models and arrays."""
    found = declared_float(*values)
    return float_type(None if found is None else np.empty(0, found))


def cast(g: Gaussian, dtype: DType) -> Gaussian:
    """The same Gaussian in a given precision."""
    return jax.tree.map(lambda x: x.astype(dtype), g)


def is_valid(g: Gaussian) -> Array:
    """Whether a traced Gaussian would have passed the checks on a concrete one."""
    return is_covariance(g.cov, flat=True) & jnp.all(jnp.isfinite(g.mean))


def finite_part(cov: Array) -> Array:
    """A covariance without the rows and columns of its infinite variances."""
    unknown = jnp.isinf(jnp.diagonal(cov))
    return jnp.where(unknown[:, None] | unknown[None, :], 0.0, cov)


def shown_cov(finite: Array, unknown: Array | None) -> Array:
    """A covariance as users see it, with infinite variances for the entries that are unknown."""
    if unknown is None:
        return finite
    eye = np.array(np.eye(unknown.shape[-1], dtype=bool), ndmin=finite.ndim)
    edge = jnp.where(eye, jnp.full_like(finite, jnp.inf), 0.0)
    return jnp.where(unknown[..., :, None] | unknown[..., None, :], edge, finite)


class Parts(NamedTuple):
    """x = mean + root w + basis δ, with w standard normal and δ diffuse; cov = root rootᵀ."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    root: Float[Array, "n n"] | None
    basis: Basis | None
    untouched: ArrayLike  # Whether the diffuse part is still as the user declared it.


@la.full_precision
def parts_of(g: Gaussian) -> Parts:
    """A Gaussian's finite and diffuse parts."""
    g = jax.tree.map(jnp.asarray, g)
    unknown = jnp.isinf(la.diagonal(g.cov))
    edge = unknown[:, None] | unknown[None, :]
    root, remembered = jax.lax.stop_gradient(g._root), jnp.where(edge, g._finite, g.cov)
    # What it remembers is used only if that still agrees with `cov`.
    agrees = is_root_of(root, remembered)
    agrees &= jnp.all(is_diffuse(g._flat) == unknown)
    cov = la.symmetrized(jnp.where(agrees, remembered, finite_part(g.cov)))
    root = jnp.where(agrees, root, upper_root(la.Sparse.of(cov)).value)
    basis = jnp.where(agrees, g._flat, jnp.diag(unknown.astype(root.dtype)))
    return Parts(g.mean, cov, root, basis, untouched=~agrees)


def is_root_of(root: Array, cov: Array) -> Array:
    """Whether root rootᵀ is this covariance, but for rounding."""
    std = jnp.sqrt(jnp.sum(root * root, axis=1))
    margin = la.rounding(root.dtype) * len(root) * jnp.outer(std, std)
    return jnp.all(jnp.abs(root @ root.T - cov) <= margin)


def differentiable_root(parts: Parts) -> Float[Array, "n n"]:
    """The upper triangular root with a positive diagonal, and with Cholesky's derivatives."""
    assert parts.root is not None
    signs = jnp.where(la.diagonal(parts.root) < 0, -1.0, jnp.ones_like(parts.mean))
    cholesky = la.cholesky(parts.cov[::-1, ::-1])[::-1, ::-1]
    return la.straight_through(parts.root * signs[None, :], cholesky)


def from_parts(parts: Parts, valid: ArrayLike = True) -> Gaussian:
    """The Gaussian with these parts; its mean and covariance are NaN unless `valid`."""
    mean, cov, root, basis, untouched = parts
    basis = jnp.zeros_like(cov) if basis is None else basis
    basis = la.pad_zeros(basis, 0, len(cov) - basis.shape[1], axis=1)
    return assemble(
        Gaussian,
        mean=valid_or_nan(mean, valid),
        cov=valid_or_nan(shown_cov(cov, is_diffuse(basis)), valid),
        _finite=cov,
        _root=upper_root(la.Sparse.of(cov)).value if root is None else root,
        _flat=jnp.where(jnp.asarray(untouched), 0.0, basis),
    )


def belief_of(parts: Parts) -> kalman.Belief:
    """A belief in the `Differentiable` form."""
    cov = Differentiable.of(parts.mean.dtype).from_matrix(parts.cov, parts.root)
    return kalman.Belief(parts.mean[:, None], cov, parts.basis)


def from_belief(belief: kalman.Belief, untouched: ArrayLike, valid: ArrayLike) -> Gaussian:
    """The Gaussian for a belief in the `Differentiable` form."""
    root, cov = Differentiable.of(belief.mean.dtype).compressed(belief.cov)
    return from_parts(Parts(belief.mean[:, 0], cov, root, belief.basis, untouched), valid)


def valid_or_nan(x: Array, valid: ArrayLike) -> Array:
    """NaN unless valid, so that an answer to a bad question cannot pass for a good one.

    So is its derivative.
    """
    return x if valid is True else la.nan_unless(valid, x)


@running.jit(static_argnums=2)
@la.full_precision
def _sample(g: Gaussian, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    parts = parts_of(g)
    mean, root = parts.mean, differentiable_root(parts)
    draws = jax.random.normal(key, (*shape, len(mean)), mean.dtype) @ root.T
    return valid_or_nan(draws + jnp.broadcast_to(mean, draws.shape), is_covariance(g.cov))


def updated(
    belief: kalman.Belief,
    observation: kalman.Observation,
    z: Array,
    update: Callable[..., tuple[kalman.Belief, kalman.Update]] = kalman.update,
    form: Form[Any] | None = None,
) -> tuple[kalman.Belief, Array]:
    """A belief after an observation, and the log evidence. The usual form is `Differentiable`."""
    size = jnp.abs(observation.matrix.dense(z.dtype)) @ jnp.abs(belief.mean[:, 0])
    size += jnp.abs(observation.mean_of(belief.mean)[:, 0])
    data = kalman.Data(z, observed=~jnp.isnan(z), size=size)
    after, done = update(form or Differentiable.of(z.dtype), belief, observation, data)
    return after, done.totals.log_likelihood()


@running.jit(static_argnums=4)
@la.full_precision
def _condition(
    g: Gaussian, H: Array, R: Array, z: Array, pattern: Pattern
) -> tuple[Gaussian, Array]:
    valid = is_valid(g) & is_covariance(R) & jnp.all(jnp.isfinite(H)) & ~jnp.any(jnp.isinf(z))
    noise = observation_noise(la.Sparse(full_covariance(R, len(z)), pattern), True)
    prior, observation = parts_of(g), kalman.LinearMap(la.Sparse.of(H), None, noise)
    after, log_evidence = updated(belief_of(prior), observation, z)
    untouched = prior.untouched & jnp.all(jnp.isnan(z))
    return from_belief(after, untouched, valid), valid_or_nan(log_evidence, valid)


@widening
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
    H = as_array("H", H, dtype, (), (size,), ("m", size))
    H = H * np.eye(size, dtype=dtype) if H.ndim == 0 else H.reshape(-1, size)
    z = as_array("z", z, dtype)
    if z.shape != (len(H),) and (z.ndim, len(H)) != (0, 1):
        raise shape_error("z", z.shape, (len(H),))
    R = as_array("R", R, dtype, (), (len(H),), (len(H), len(H)))
    check_finite("H", H)
    check_covariance("R", R)
    check_observations("z", z)
    return _condition(cast(g, dtype), H, R, z.reshape(-1), covariance_pattern(R, len(H)))
