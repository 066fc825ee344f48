"""The check that the compiler passes before it is trusted: a small filter with a known answer."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..plan import Effort, Kernel, Layout, Plan, Setting
from ..store import remembered
from ..tracing import any_series
from ..tuned import over_time
from . import hints
from .options import options_for
from .primitive import call
from .splitting import Splitting

_Y = np.array([[1.0, 3.0, 2.0], [0.5, np.nan, 4.0]], np.float32)
# These are the sums of K v² that `_LocalLevel` should find for those rows, worked out by hand.
_SQUARES = [3 / 5 * 2**2 + 8 / 13 * 0.2**2, 5 / 7 * 3.5**2]


@dataclasses.dataclass(frozen=True)
class _LocalLevel(Kernel):
    """A `Kernel` that filters a local level. It has a loop, a branch and a sum to rewrite."""

    def plain(self, y: Array) -> tuple[Array, Array]:
        def step(belief: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
            (mean, var), seen = belief, ~jnp.isnan(y)
            gain = lax.cond(any_series(seen), lambda: var / (var + 1), lambda: jnp.zeros_like(var))
            gain, error = jnp.where(seen, gain, 0), jnp.where(seen, y - mean, 0)
            return (mean + gain * error, var - gain * var + 1), gain * error * error

        first = y[0], jnp.ones_like(y[0])
        with over_time():
            (mean, _), squares = lax.scan(step, first, y)
        return jnp.sum(squares), mean

    def jvp(self, args: Any, tangents: Any) -> tuple[Any, Any]:
        return call(self, *args), (jnp.sum(tangents[0]), tangents[0][0])

    def choose(self, setting: Setting, y: Any) -> tuple[Plan, Layout]:
        layout = Layout(series_last=True, max_unrolled_sum=4, store_above=0)
        return Plan(rewrite=Splitting()), layout


def check() -> None:
    """Raise unless the compiler gives the right numbers, and its rules are followed."""
    # A new thread is outside whatever transformations and meshes the caller is in.
    with ThreadPoolExecutor(1, "jaxkf.check") as thread:
        thread.submit(remembered, "the compiler's check", _compare).result()


def _compare() -> None:
    def compiled(y: Array) -> Array:
        return call(_LocalLevel(), hints.straight_through(y, 2 * hints.computed_once(y)))[0]

    with (
        jax.default_device(jax.local_devices()[0]),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.transfer_guard("allow"),
    ):
        options = options_for(jax.default_backend(), Effort(optimize=False))
        program = jax.jit(jax.vmap(jax.value_and_grad(compiled)), compiler_options=options)
        found, slopes = map(np.asarray, program(_Y))
    if not (np.allclose(found, _SQUARES, rtol=1e-5, atol=0) and np.all(slopes == 2)):
        raise ArithmeticError(f"a check gave {found}, where {_SQUARES} is right")
