"""A family that a user's log density defines."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ... import _linalg as la
from ..._gaussian.moments import Moments
from ..._inputs import require
from ..._pytree import changed, record
from ..._stored import stored_by_name
from .. import function
from .density import Density, Derivatives, Observed

# Nothing is known of the signal's units, so the density is first looked at for all of these.
_SIZES = 2.0 ** np.arange(-4, 25)
_LADDER = np.concatenate([-_SIZES[::-1], [0.0], _SIZES])


@record
class CustomFamily(Density):
    """Both fields are traced functions. `sampler` takes the numbers of a random key."""

    log_prob: Any
    sampler: Any

    values: ClassVar[str] = "finite numbers"
    is_discrete: ClassVar[bool] = False
    is_log_concave: ClassVar[bool] = False
    safe_step: ClassVar[float] = 0.0

    def in_precision(self, dtype: la.DType) -> Self:
        number, key = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((2,), np.uint32)
        # The user's code need not keep to any stricter rules than JAX's usual ones.
        with jax.numpy_dtype_promotion("standard"):
            log_prob = function.traced("log_prob", self.log_prob, number, number)
            sampler = self.sampler and function.traced("sample", self.sampler, number, key)
        for name, own in ("log_prob", log_prob), ("sample", sampler or log_prob):
            require(own.outputs == 1, f"{name} must return one number, for one output at one step")
        return changed(self, log_prob=log_prob, sampler=sampler)

    def for_model(self, outputs: int, dtype: la.DType) -> Self:
        return self  # The functions are traced again only once the data's precision is known.

    def for_loops(self, dtype: la.DType) -> Self:
        return self.in_precision(dtype)

    def log_kernel(self, y: Array, signal: Array) -> Array:
        return jnp.vectorize(self._one)(y, signal)

    def _one(self, y: Array, signal: Array) -> Array:
        return self.log_prob(y, signal)[0]

    def log_constant(self, y: Array) -> Array:
        return jnp.zeros_like(y)

    def derivatives(self, y: Array, signal: Array) -> Derivatives:
        slope, curvature = jnp.vectorize(jax.value_and_grad(jax.grad(self._one, 1), 1))(y, signal)
        return Derivatives(slope, -curvature)

    def expected_information(self, y: Array, signal: Array) -> Array:
        """Fisher's information is not known, so the observed information serves."""
        return self.derivatives(y, signal).information

    def given(self, y: Array) -> Observed:
        """The range of y is not known, so only a value that was seen can replace a missing one."""
        data = Density.given(self, y)
        any_seen, largest = jnp.any(data.seen), jnp.max(jnp.where(data.seen, y, -np.inf))
        # Without one the density may be NaN, which must not reach what it closes over.
        family = jax.tree.map(lambda x: jnp.where(any_seen, x, jax.lax.stop_gradient(x)), self)
        y = jnp.where(data.seen | ~any_seen, data.y, jax.lax.stop_gradient(largest))
        return data._replace(family=family, y=y)

    def start(self, y: Array, seen: Array) -> Array:
        """One signal for all steps: the least rung that suits them about as well as any."""
        heights = jnp.where(seen[None], self._on_the_ladder(y), 0.0)
        heights = jnp.sum(heights, axis=1, keepdims=True) if y.ndim else heights
        heights = jnp.where(jnp.isfinite(heights), heights, -np.inf)
        rungs = _LADDER.astype(y.dtype).reshape(-1, *[1] * y.ndim)
        suits = heights >= jnp.max(heights, axis=0, keepdims=True) - 1
        least = jnp.argmin(jnp.where(suits, abs(rungs), np.inf), axis=0)
        return jnp.broadcast_to(jnp.asarray(rungs.ravel())[least], y.shape)

    def is_convex_somewhere(self, y: Array) -> Bool[Array, "..."]:
        """Whether the log density of each y plainly sags below a chord of the ladder."""
        heights = self._on_the_ladder(y)
        before, here, after = heights[:-2], heights[1:-1], heights[2:]
        share = np.diff(_LADDER)[:-1] / (_LADDER[2:] - _LADDER[:-2])
        chord = before + (after - before) * share.astype(y.dtype).reshape(-1, *[1] * y.ndim)
        margin = 0.01 * (1 + abs(after - before)) + 1e3 * np.finfo(y.dtype).eps * abs(here)
        return jnp.any(jnp.isfinite(before + here + after) & (here < chord - margin), axis=0)

    def _on_the_ladder(self, y: Array) -> Float[Array, "rungs ..."]:
        own, y = jax.lax.stop_gradient((self, y))
        rungs = _LADDER.astype(y.dtype)
        return jax.vmap(lambda rung: own.log_kernel(y, jnp.full_like(y, rung)))(rungs)

    def peak(self, y: Array) -> Array:
        raise NotImplementedError("only `start` needs it, which is replaced")

    def mean_and_variance(self, signal: Array) -> tuple[Array, Array]:
        raise NotImplementedError("only `predicted` and Fisher's information need it, likewise")

    def can_produce(self, y: Any) -> Any:
        return y == y

    def check_can_draw(self) -> None:
        require(
            self.sampler is not None,
            "a log density alone does not say how to draw or forecast y; give families.custom a "
            "sample(key, signal) too. For the states ahead, smooth y with NaN after it",
        )

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        self.check_can_draw()
        keys = jax.random.bits(key, (signal.size, 2), np.uint32)
        return jax.vmap(self.sampler)(signal.ravel(), keys).reshape(signal.shape)

    @la.full_precision
    def predicted(self, signal: Moments) -> Moments:
        if self.sampler is None:
            return jax.tree.map(lambda x: jnp.full_like(x, np.nan), signal)
        draws = self.draws(signal)
        mean = jnp.mean(draws, axis=0)
        return Moments(mean, (draws - mean[None]).T @ (draws - mean[None]) / len(draws))


@stored_by_name
class OnKeyData:
    """A user's ``sample(key, signal)`` as a function of the signal and of a key's numbers."""

    def __init__(self, sample: Callable[[PRNGKeyArray, Array], Array]) -> None:
        self.__wrapped__ = sample  # By this, a `Function` tells whether it can be pickled.

    def __call__(self, signal: Array, numbers: Array) -> Array:
        return self.__wrapped__(jax.random.wrap_key_data(numbers, impl="threefry2x32"), signal)
