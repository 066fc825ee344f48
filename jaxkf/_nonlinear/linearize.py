"""Statistical linearisation: the linear map and noise that give the moments of a rule.

With points x = m ± L ξ, where P = L Lᵀ, a rule's mean, cross-covariance and covariance of g(x)
are those of A (x - m) + b + N(0, Ω), for the least-squares line A, b through the points and the
scatter Ω about it. The linear filter, given that map at each step, is the sigma-point filter.

A is found as the Jacobian plus a correction. It then stays right in the directions in which P
is singular, diffuse, or too narrow for the points to differ.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._pytree import changed, record, static
from .._statespace.equation import Inputs, first_allowed_mode, wrapped
from .._statespace.function import call
from ..rules import Rule


@record
class Nonlinear:
    """g(x, [inputs], [noise]) with a rule. Unless `additive`, the noise is its last argument.

    `angles` are those among its results. `patterns` has the zeros and ones of each of the
    function's values.
    """

    function: running.Function
    rule: Rule = static()
    additive: bool = static()
    angles: tuple[int, ...] = static()
    state_angles: tuple[int, ...] = static()
    patterns: la.Pattern = static()

    @property
    def state(self) -> jax.ShapeDtypeStruct:
        return self.function.program.arguments[0]

    @property
    def outputs(self) -> int:
        return int(self.function.program.results.shape[0])

    @property
    def is_affine(self) -> bool:
        """Whether the function is sure to be affine in the state."""
        return running.is_affine(self.function.program.jaxpr, len(self.function.values))

    @property
    def pairs(self) -> Any:
        """The rule's points, which spread over the state and any noise that is an argument."""
        noise_terms = 0 if self.additive else self.function.program.arguments[-1].size
        return self.rule._pairs(self.state.size + noise_terms, self.state.dtype)

    @property
    def work(self) -> float:
        """Roughly the multiplications of linearising; the function's count more, being repeated."""
        (pairs, size), outputs = self.pairs.offsets.shape, self.outputs
        each = running.cost(self.function.program.jaxpr)
        return (2 * pairs + size) * each * 2 + (pairs + size) * outputs * (size + outputs)

    @property
    def adds_noise(self) -> bool:
        """Whether the noise of the map that stands in for it may differ from its own."""
        return not self.additive or len(self.pairs.weights) > 0

    def allows(self, mode: Callable[..., Any]) -> bool:
        """Whether `jax.jacfwd`, or `jax.jacrev`, can differentiate the function."""
        return _allows(self.function.program, mode)

    def at(self, point: Array, inputs: Inputs) -> Array:
        """The function at a state, which its noise follows if that is an argument."""
        function, size = self.function, self.state.size
        noise = () if self.additive else (point[size:],)
        if self.patterns:
            values = tuple(map(_with_pattern, function.values, self.patterns))
            function = changed(function, values=values)
        return call(function, point[:size], *(() if inputs is None else (inputs,)), *noise)

    def noisy(self, x: Array, inputs: Inputs, noise: Array) -> Array:
        """The result for one draw of the noise."""
        if self.additive:
            return self.at(x, inputs) + noise
        return self.at(jnp.concatenate([x, noise]), inputs)

    def tangent(self, point: Array, inputs: Inputs) -> tuple[Array, Array]:
        """The Jacobian and the value at a point."""
        mode = first_allowed_mode([self], jax.jacfwd, jax.jacrev)
        return mode(lambda x: (self.at(x, inputs),) * 2, has_aux=True)(point)

    def values(self, points: Float[Array, "points n"], inputs: Inputs) -> Float[Array, "points m"]:
        """The function at each row of a matrix."""

        @la.recognizable  # The compiler then keeps any NaN that zero times infinity gives.
        def users_function(points: Array) -> Array:
            return jax.vmap(self.at, (0, None))(points, inputs)

        return users_function(points)

    def joint(self, mean: Array, cov: Array, noise_cov: Array) -> tuple[Array, Array]:
        """The mean and the lower root of all that the points spread over."""
        if self.additive:
            return mean, la.cholesky(cov)
        root = block_diag(la.cholesky(cov), la.cholesky(noise_cov))
        return la.pad_zeros(mean, 0, len(noise_cov)), root

    def linearized(
        self, mean: Array, cov: Array, noise_cov: Array, inputs: Inputs, diffuse: bool = False
    ) -> tuple[Array, Array, Array]:
        """The matrix, the mean and the noise covariance of the map that stands in for this one."""
        size = len(mean)
        centre, root = self.joint(mean, cov, noise_cov)
        matrix, _ = self.tangent(centre, inputs)
        if len(self.pairs.weights):
            # The correction makes up for the Jacobian, and for its derivative, wherever it acts.
            jacobian = _finite(matrix if diffuse else jax.lax.stop_gradient(matrix))
            matrix, value, scatter = self._fitted(centre, root, jacobian, inputs)
        else:
            value = self.values(centre[None], inputs)[0]
            scatter = jnp.zeros((len(value), len(value)), value.dtype)
        if not self.additive:
            noise_cov = matrix[:, size:] @ noise_cov @ matrix[:, size:].T
        matrix, cov = matrix[:, :size], la.symmetrized(noise_cov + scatter)
        # An output that is not finite shows in its own mean alone, and is harmless if unobserved.
        is_finite = jnp.isfinite(matrix.sum(axis=1) + la.diagonal(cov))
        return _finite(matrix), jnp.where(is_finite, value, np.nan), _finite(cov)

    def _fitted(
        self, centre: Array, root: Array, jacobian: Array, inputs: Inputs
    ) -> tuple[Array, Array, Array]:
        offsets, weights, origin_bonus = self.pairs
        offsets, weights = offsets.astype(centre.dtype), weights.astype(centre.dtype)[:, None]
        steps = offsets @ root.T
        straight = steps @ jacobian.T
        # An angle that goes in may come out as far from the centre's as it went in.
        turning = np.isin(np.arange(len(centre)), self.state_angles).astype(centre.dtype)
        turns = (steps * turning[None, :]) @ jacobian.T

        points = jnp.concatenate([centre[None], centre[None] + steps, centre[None] - steps])
        at_centre, ahead, behind = jnp.split(self.values(points, inputs), [1, 1 + len(steps)])
        ahead = wrapped(ahead - at_centre, self.angles, near=turns)
        behind = wrapped(behind - at_centre, self.angles, near=-turns)
        value = at_centre[0]
        size = (abs(value) + abs(jacobian) @ abs(centre))[None, :] + abs(steps) @ abs(jacobian).T
        rounding = jax.lax.stop_gradient(size) * (la.rounding(centre.dtype) / 4)
        even, odd = (ahead + behind) * 0.5, (ahead - behind) * 0.5 - straight
        even, odd = (la.zeroed(abs(x) < rounding, x) for x in (even, odd))
        shift, slope = (weights * even).sum(axis=0), odd.T @ (weights * offsets)
        scatter = even.T @ (weights * even) + jnp.outer(shift, shift) * float(origin_bonus - 1)
        if len(offsets) > len(centre):  # Otherwise the line meets every pair.
            misses = odd - offsets @ slope.T
            scatter = scatter + misses.T @ (weights * misses)
        return jacobian + la.solve_lower(root, slope), value + shift, scatter


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0.0)


def _with_pattern(x: Array, pattern: la.Pattern | None) -> Array:
    return x if pattern is None else la.Sparse(x, pattern).dense(x.dtype)


@functools.lru_cache(maxsize=256)
def _allows(program: running.Program, mode: Callable[..., Any]) -> bool:
    """A `custom_vjp` rule forbids forward mode, and a `while_loop` outside one, reverse mode."""
    names = running.primitives(program.jaxpr)
    if not any(name == "while" or name.startswith(("custom_vjp", "call_hi")) for name in names):
        return True
    jacobian = mode(lambda values, *xs: running.Function(values, program)(*xs), argnums=1)
    try:
        jaxpr = jax.make_jaxpr(jacobian)(program.values, *program.arguments)
    except (TypeError, ValueError, NotImplementedError):
        return False
    # Older releases of JAX leave this primitive in, and complain only when it is compiled.
    return "custom_lin" not in running.primitives(jaxpr)
