"""A system whose state is (x now, x one step ago). Its smoother gives their covariance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._pytree import changed, record, static
from .equation import Equation, Inputs
from .system import System


def with_previous_state(system: System) -> System:
    """Add a copy of the state, which starts at zero, has no noise and is seen by no output."""
    n, initial = system.states, system.initial
    initial = changed(
        initial,
        mean=la.pad_zeros(initial.mean, 0, n),
        cov=_padded(initial.cov, n, n),
        root=None if initial.root is None else _padded(initial.root, n, n),
        basis=None if initial.basis is None else _padded(initial.basis, n, 0),
        pattern=_padded_pattern(initial.pattern, n, n),
    )
    transition, observation = _widened(system.transition, n), _widened(system.observation, 0)
    return changed(system, initial=initial, transition=transition, observation=observation)


def _widened(equation: Equation, copied: int) -> Equation:
    """An equation that ignores the copy, and whose result ends with the `copied` states."""
    rows, n = equation.shape
    wider: dict[str, Any] = {"shape": (rows + copied, 2 * n)}
    if (function := equation.function) is not None:
        wider["function"] = _OnFirstHalf(function, copied, function.work, function.adds_noise)
    else:
        copies = np.pad(np.eye(copied, n, dtype=bool), [(rows, 0), (0, n)])
        matrix = _padded(equation.matrix, copied, n)
        pattern = la.known_entries(_padded_pattern(equation.matrix_pattern, copied, n))
        wider["matrix"] = jnp.where(np.broadcast_to(copies, matrix.shape), 1, matrix)
        wider["matrix_pattern"] = la.as_pattern(np.where(copies, 1.0, pattern))
    if copied:
        wider["cov"] = _padded(equation.full_cov(), n, n)
        wider["cov_pattern"] = _padded_pattern(equation.cov_pattern, n, n)
        if equation.offset is not None:
            wider["offset"] = la.pad_zeros(equation.offset, 0, n, axis=equation.offset.ndim - 1)
    return changed(equation, **wider)


@record
class _OnFirstHalf:
    """A nonlinear function that ignores the copy, so that its sigma points do not change."""

    function: Any
    copied: int = static()
    work: float = static()
    adds_noise: bool = static()

    def linearized(
        self, mean: Array, cov: Array, noise_cov: Array, inputs: Inputs, diffuse: bool
    ) -> tuple[Array, Array, Array]:
        n, copied = len(mean) // 2, self.copied
        terms = len(noise_cov) - copied
        own = mean[:n], cov[:n, :n], noise_cov[:terms, :terms]
        matrix, value, noise = self.function.linearized(*own, inputs, diffuse)
        matrix = jnp.concatenate([matrix, jnp.eye(copied, n, dtype=mean.dtype)])
        value = jnp.concatenate([value, mean[:copied]])
        return _padded(matrix, 0, n), value, _padded(noise, copied, copied)


def _padded(matrix: Any, rows: int, columns: int) -> Array:
    return jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, rows), (0, columns)])


def _padded_pattern(pattern: la.Pattern, rows: int, columns: int) -> la.Pattern:
    return la.as_pattern(np.pad(la.known_entries(pattern), [(0, rows), (0, columns)]))
