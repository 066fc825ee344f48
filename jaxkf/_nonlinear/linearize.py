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
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._linalg import Matrix
from .._pytree import record, static
from .._statespace.equation import Inputs, first_allowed_mode, wrapped
from .._statespace.function import call
from .._switches import compiler
from ..rules import Rule


@record
class Nonlinear:
    """g(x, [inputs], [noise]) with a rule. Unless `additive`, the noise is its last argument.

    This is a `Linearizable`. `angles` are those among its results, and `patterns` has the zeros and
    ones of each of the function's values.
    """

    function: running.Function
    rule: Rule = static()
    additive: bool = static()
    angles: tuple[int, ...] = static()
    state_angles: tuple[int, ...] = static()
    patterns: la.Pattern = static()

    @property
    def _size(self) -> int:
        arguments = self.function.program.arguments
        return int(arguments[0].size + (0 if self.additive else arguments[-1].size))

    @property
    def _dtype(self) -> la.DType:
        return self.function.program.arguments[0].dtype

    @property
    def outputs(self) -> int:
        return int(self.function.program.results.shape[0])

    @property
    def is_affine(self) -> bool:
        """Whether the function surely is, in the state."""
        return running.is_affine(self.function.program.jaxpr, len(self.function.values))

    @property
    def pairs(self) -> Any:
        """The rule's points."""
        return self.rule._pairs(self._size, self._dtype)

    @property
    def work(self) -> float:
        """Roughly the multiplications of linearising; the function's count more, being repeated."""
        size, outputs, pairs = self._size, self.outputs, len(self.pairs.weights)
        each = running.cost(running.opened(self.function.program.jaxpr)[0])
        return (2 * pairs + size) * each * 2 + (pairs + size) * outputs * (size + outputs)

    def allows(self, mode: Callable[..., Any]) -> bool:
        """Whether `jax.jacfwd`, or `jax.jacrev`, can differentiate the function."""
        return _allows(self.function.program, mode)

    def at(self, point: Array, inputs: Inputs) -> Array:
        """The function at a state, which its noise follows if that is an argument."""
        size = self.function.program.arguments[0].size
        noise = () if self.additive else (point[size:],)
        return call(self.function, point[:size], *(() if inputs is None else (inputs,)), *noise)

    def noisy(self, x: Array, inputs: Inputs, noise: Array) -> Array:
        """The result for one draw of the noise."""
        if self.additive:
            return self.at(x, inputs) + noise
        return self.at(jnp.concatenate([x, noise]), inputs)

    def tangent(self, point: Matrix, inputs: Inputs) -> tuple[Matrix, Matrix]:
        """The Jacobian and the value at a point."""
        if not self._runs_on_entries(point, inputs):
            return la.all_like(_tangent(self, la.to_dense(point, self._dtype), inputs), point)
        jacobian, value = self._on_entries(_tangent, point, inputs)
        return jacobian, value

    def values(self, points: Matrix, inputs: Inputs) -> Matrix:
        """The function at each row of a matrix."""
        if not self._runs_on_entries(points[0], inputs):
            dense = la.to_dense(points, self._dtype)
            return la.like(jax.vmap(self.at, (0, None))(dense, inputs), points)
        return np.array([self._on_entries(Nonlinear.at, x, inputs)[0] for x in points])

    def _runs_on_entries(self, point: Matrix, inputs: Inputs) -> bool:
        """Whether the point is made of entries, and skipping the function's zeros is harmless."""
        if not (la.is_entries(point) and (tuned := compiler())):
            return False
        program = _program(Nonlinear.at, jax.tree.structure(self), self._size)
        values, others = self._as_entries(point, inputs)
        # The inputs have been checked, and a lone number that is not finite would show elsewhere.
        finite = [x for x in values if np.ndim(x) == 0] + others
        return not tuned.may_hide_nan(program, [*values, *others], finite, self._dtype)

    def _on_entries(
        self, method: Callable[..., Any], point: Matrix, inputs: Inputs
    ) -> list[Matrix]:
        program = _program(method, jax.tree.structure(self), self._size)
        values, others = self._as_entries(point, inputs)
        tuned = compiler()
        assert tuned is not None
        return tuned.run_on_entries(program, [*values, *others], self._dtype)

    def _as_entries(self, point: Matrix, inputs: Inputs) -> tuple[list[Matrix], list[Matrix]]:
        """The arguments of a `_program`: the function's values, then the point and inputs."""

        def split(x: Array, pattern: la.Pattern | None = None) -> Matrix:
            return la.to_entries(x, pattern) if x.dtype == self._dtype else x

        values = list(map(split, self.function.values, self.patterns))
        return values, [point, *map(split, jax.tree.leaves(inputs))]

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
        self, mean: Matrix, cov: Matrix, noise_cov: Matrix, inputs: Inputs, *, diffuse: bool = False
    ) -> tuple[Matrix, Matrix, Matrix]:
        """The matrix, the mean and the noise covariance of the map that stands in for this one."""
        size, pairs = len(mean), self.pairs
        centre, root = self.joint(mean, cov, noise_cov)
        matrix, value = self.tangent(centre, inputs)
        scatter = la.constant(np.zeros((len(value), len(value))), mean)
        if len(pairs.weights):
            # The correction makes up for the Jacobian, and for its derivative, wherever it acts.
            jacobian = _finite(matrix if diffuse else la.stop_gradient(matrix))
            value = self.values(centre[None], inputs)[0]
            matrix, value, scatter = self._fitted(centre, root, jacobian, value, inputs)
        if not self.additive:
            noise_cov = matrix[:, size:] @ noise_cov @ matrix[:, size:].T
        matrix, cov = matrix[:, :size], la.symmetrized(noise_cov + scatter)
        # An output that is not finite shows in its own mean alone, and is harmless if unobserved.
        value = la.where(
            la.is_finite(la.stop_gradient(matrix.sum(axis=1) + la.diagonal(cov))), value, np.nan
        )
        return _finite(matrix), value, la.symmetrized(_finite(cov))

    def _fitted(
        self, centre: Matrix, root: Matrix, jacobian: Matrix, value: Matrix, inputs: Inputs
    ) -> tuple[Matrix, Matrix, Matrix]:
        offsets, weights, origin_bonus = self.pairs
        offsets, weights = la.constant(offsets, centre), la.constant(weights, centre)[:, None]
        steps = offsets @ root.T
        straight = steps @ jacobian.T
        # An angle that goes in may come out as far from the centre's as it went in.
        turning = la.constant(np.isin(np.arange(len(centre)), self.state_angles), centre)
        turns = (steps * turning[None, :]) @ jacobian.T

        def change(points: Matrix, near: Matrix) -> Matrix:
            difference = la.difference(self.values(points, inputs), value[None, :])
            return wrapped(difference, self.angles, near)

        ahead, behind = change(centre[None] + steps, turns), change(centre[None] - steps, -turns)
        size = (abs(value) + abs(jacobian) @ abs(centre))[None, :] + abs(steps) @ abs(jacobian).T
        rounding = la.stop_gradient(size) * (la.rounding(self._dtype) / 4)
        even, odd = (
            la.zeroed(la.greater(rounding, abs(x)), x)
            for x in ((ahead + behind) * 0.5, (ahead - behind) * 0.5 - straight)
        )
        shift, slope = (weights * even).sum(axis=0), odd.T @ (weights * offsets)
        scatter = even.T @ (weights * even) + la.outer(shift, shift) * (origin_bonus - 1)
        if len(offsets) > len(centre):  # Otherwise the line meets every pair.
            misses = odd - offsets @ slope.T
            scatter = scatter + misses.T @ (weights * misses)
        return jacobian + la.solve_lower(root, slope), value + shift, scatter


def _finite(x: Matrix) -> Matrix:
    return la.where(la.is_finite(x), x, 0.0)


def _tangent(nonlinear: Nonlinear, point: Array, inputs: Inputs) -> tuple[Array, Array]:
    mode = first_allowed_mode([nonlinear], jax.jacfwd, jax.jacrev)
    return mode(lambda x: (nonlinear.at(x, inputs),) * 2, has_aux=True)(point)


@functools.lru_cache(maxsize=256)
def _allows(program: running.Program, mode: Callable[..., Any]) -> bool:
    """A `custom_vjp` rule forbids forward mode, and a `while_loop` outside one, reverse mode."""
    names = running.primitives(running.opened(program.jaxpr)[0])
    if not any(name == "while" or name.startswith(("custom_vjp", "call_hi")) for name in names):
        return True
    jacobian = mode(lambda values, *xs: running.Function(values, program)(*xs), argnums=1)
    try:
        jaxpr = jax.make_jaxpr(jacobian)(program.values, *program.arguments)
    except (TypeError, ValueError, NotImplementedError):
        return False
    # Older releases of JAX leave this primitive in, and complain only when it is compiled.
    return "custom_lin" not in running.primitives(running.opened(jaxpr)[0])


@functools.lru_cache(maxsize=256)
def _program(method: Callable[..., Any], structure: Any, size: int) -> Any:
    """A method of a `Nonlinear`, as a program of its values, a point and its inputs."""
    blank = structure.unflatten([None] * structure.num_leaves)
    program = blank.function.program
    state, *rest = program.arguments if blank.additive else program.arguments[:-1]
    shapes = structure.unflatten(program.values)
    point = jax.ShapeDtypeStruct((size,), state.dtype)
    return jax.make_jaxpr(method)(shapes, point, rest[0] if rest else None)
