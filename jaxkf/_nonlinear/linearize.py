"""Statistical linearisation: the linear map and noise that give the moments of a rule.

With points x = m ± L ξ, where P = L Lᵀ, a rule's mean, cross-covariance and covariance of g(x)
are those of A (x - m) + b + N(0, Ω), for the least-squares line A, b through the points and the
scatter Ω about it. The linear filter, given that map at each step, is the sigma-point filter.

A is found as the Jacobian plus a correction. It then stays right in the directions in which P
is singular, flat, or too narrow for the points to differ.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._linalg import Matrix
from .._pytree import record, static
from .._statespace.stage import first_mode, wrapped
from ..rules import Rule
from .function import Function


@record
class Nonlinear:
    """g(x, [inputs], [noise]) with a rule. Unless `additive`, the noise is its last argument."""

    function: Function
    rule: Rule = static()
    additive: bool = static()
    angles: tuple[int, ...] = static()
    state_angles: tuple[int, ...] = static()
    patterns: tuple[Any, ...] = static()

    @property
    def _size(self) -> int:
        arguments = self.function.program.arguments
        return int(arguments[0].size + (0 if self.additive else arguments[-1].size))

    @property
    def _dtype(self) -> Any:
        return self.function.program.arguments[0].dtype

    @property
    def pairs(self) -> Any:
        """The rule's points."""
        return self.rule._pairs(self._size, self._dtype)

    @property
    def work(self) -> float:
        """Roughly the multiplications of linearising; the function's count more, being repeated."""
        size, outputs, pairs = self._size, self.function.outputs, len(self.pairs.weights)
        each = running.cost(self.function.program.closed.jaxpr)
        return (2 * pairs + size) * each * 2 + (pairs + size) * outputs * (size + outputs)

    def allows(self, mode: Callable[..., Any]) -> bool:
        """Whether `jax.jacfwd`, or `jax.jacrev`, can differentiate the function."""
        program = self.function.program
        names = running.primitives(program.closed.jaxpr)
        if mode is jax.jacfwd:
            return "custom_vjp_call" not in names
        try:  # a loop of unknown length is no obstacle inside a rule of the user's own
            if "while" in names:
                jax.eval_shape(mode(lambda f, *x: f(*x), 1), self.function, *program.arguments)
        except ValueError:
            return False
        return True

    def at(self, point: Array, inputs: Any) -> Array:
        """The function at a state, which its noise follows if that is an argument."""
        size = self.function.program.arguments[0].size
        noise = () if self.additive else (point[size:],)
        return self.function(point[:size], *(() if inputs is None else (inputs,)), *noise)

    def noisy(self, x: Array, inputs: Any, noise: Array) -> Array:
        """The result for one draw of the noise."""
        if self.additive:
            return self.at(x, inputs) + noise
        return self.at(jnp.concatenate([x, noise]), inputs)

    def tangent(self, point: Matrix, inputs: Any) -> tuple[Matrix, Matrix]:
        """The Jacobian and the value at a point."""
        if la.is_entries(point):
            jacobian, value = self._on_entries(_tangent, point, inputs)
            return jacobian, value
        return _tangent(self, point, inputs)

    def values(self, points: Matrix, inputs: Any) -> Matrix:
        """The function at each row of a matrix."""
        if la.is_entries(points):
            return np.array([self._on_entries(Nonlinear.at, x, inputs)[0] for x in points])
        return jax.vmap(self.at, (0, None))(points, inputs)

    def _on_entries(self, method: Any, point: Matrix, inputs: Any) -> list[Matrix]:
        arrays = [
            la.to_entries(x, pattern) if x.dtype == self._dtype else x
            for x, pattern in zip(self.function.arrays, self.patterns, strict=True)
        ]
        program = _program(method, jax.tree.structure(self), self._size)
        return running.run_on_entries(
            program, [*arrays, point, *jax.tree.leaves(inputs)], self._dtype
        )

    def joint(self, mean: Matrix, cov: Matrix, noise_cov: Matrix) -> tuple[Matrix, Matrix]:
        """The mean and the lower root of all that the points spread over."""
        root = la.cholesky(cov, self._dtype)
        if self.additive:
            return mean, root
        zeros = la.constant(np.zeros((len(noise_cov), len(mean))), mean)
        rows = [root, zeros.T], [zeros, la.cholesky(noise_cov, self._dtype)]
        return la.concatenate([mean, zeros[:, 0]]), la.concatenate(
            [la.concatenate(row, 1) for row in rows]
        )

    def linearized(
        self, mean: Matrix, cov: Matrix, noise_cov: Matrix, inputs: Any, flat: bool = False
    ) -> tuple[Matrix, Matrix, Matrix]:
        """The matrix, the mean and the noise covariance of the map that stands in for this one."""
        size, pairs = len(mean), self.pairs
        centre, root = self.joint(mean, cov, noise_cov)
        matrix, value = self.tangent(centre, inputs)
        scatter = la.constant(np.zeros((len(value), len(value))), mean)
        if len(pairs.weights):
            # The correction makes up for the Jacobian, and for its derivative, wherever it acts.
            jacobian = _finite(matrix if flat else la.frozen(matrix))
            value = self.values(centre[None], inputs)[0]
            matrix, value, scatter = self._fitted(centre, root, jacobian, value, inputs)
        if not self.additive:
            noise_cov = matrix[:, size:] @ noise_cov @ matrix[:, size:].T
        matrix, cov = matrix[:, :size], la.symmetric(noise_cov + scatter)
        # An output that is not finite shows in its own mean alone, and is harmless if unobserved.
        value = la.where(
            la.is_finite(la.frozen(matrix.sum(axis=1) + la.diagonal(cov))), value, np.nan
        )
        return _finite(matrix), value, la.symmetric(_finite(cov))

    def _fitted(
        self, centre: Matrix, root: Matrix, jacobian: Matrix, value: Matrix, inputs: Any
    ) -> tuple[Matrix, Matrix, Matrix]:
        offsets, weights, boost = self.pairs
        offsets, weights = la.constant(offsets, centre), la.constant(weights, centre)[:, None]
        steps = offsets @ root.T
        straight = steps @ jacobian.T
        # An angle that goes in may come out as far from the centre's as it went in.
        turning = la.constant(np.isin(np.arange(len(centre)), self.state_angles), centre)
        turns = (steps * turning[None, :]) @ jacobian.T

        def change(points: Matrix, near: Matrix) -> Matrix:
            difference = running.difference(self.values(points, inputs), value[None, :])
            return wrapped(difference, self.angles, near)

        ahead, behind = change(centre[None] + steps, turns), change(centre[None] - steps, -turns)
        size = (abs(value) + abs(jacobian) @ abs(centre))[None, :] + abs(steps) @ abs(jacobian).T
        rounding = la.frozen(size) * (la.rounding(self._dtype) / 4)
        even, odd = (
            la.zeroed(la.greater(rounding, abs(x)), x)
            for x in ((ahead + behind) * 0.5, (ahead - behind) * 0.5 - straight)
        )
        shift, slope = (weights * even).sum(axis=0), odd.T @ (weights * offsets)
        scatter = even.T @ (weights * even) + la.outer(shift, shift) * (boost - 1)
        if len(offsets) > len(centre):  # else the line meets every pair
            misses = odd - offsets @ slope.T
            scatter = scatter + misses.T @ (weights * misses)
        return jacobian + la.solve_lower(root, slope), value + shift, scatter


def _finite(x: Matrix) -> Matrix:
    return la.where(la.is_finite(x), x, 0.0)


def _tangent(nonlinear: Nonlinear, point: Array, inputs: Any) -> tuple[Array, Array]:
    mode = first_mode([nonlinear], jax.jacfwd, jax.jacrev)
    return mode(lambda x: (nonlinear.at(x, inputs),) * 2, has_aux=True)(point)


@functools.lru_cache(maxsize=256)
def _program(method: Any, structure: Any, size: int) -> Any:
    """A method of a `Nonlinear`, as a program of its arrays, a point and its inputs."""
    blank = structure.unflatten([None] * structure.num_leaves)
    program = blank.function.program
    state, *rest = program.arguments if blank.additive else program.arguments[:-1]
    shapes = structure.unflatten(program.closed.in_avals[: structure.num_leaves])
    point = jax.ShapeDtypeStruct((size,), state.dtype)
    return jax.make_jaxpr(method)(shapes, point, rest[0] if rest else None)
