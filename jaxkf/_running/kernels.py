"""A kernel is a function of one series that can be run under more than one plan."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
from jaxtyping import Array

from .._switches import compiler
from .plan import Layout, Plan, Setting
from .tangents import nonzero
from .tracing import automatically_sharded


class Kernel(Protocol):
    """A hashable function of one series. Without the compiler, only `plain` and `jvp` are used."""

    def plain(self, *args: Any) -> Any:
        """The result, from ordinary operations that JAX can transform in any way."""

    def jvp(self, args: Any, tangents: Any, /) -> tuple[Any, Any]:
        """The result and its tangent. `tangents` is like `args`, with None for zero."""

    def choose(self, setting: Setting, /, *args: Any) -> tuple[Plan, Layout]:
        """How to run, for arguments of these shapes."""

    def planned(self, plan: Plan, /, *args: Any) -> Any:
        """The same result as `plain` gives. It need not be differentiable."""

    def special_case(self, setting: Setting, /, *batched: Any) -> "SpecialCase | None":
        """A case that saves much work, given for each leaf whether it differs by series."""


class SpecialCase(NamedTuple):
    """A kernel that gives the same results for any batch of arguments that `applies` accepts."""

    applies: Callable[..., Array]
    kernel: Kernel
    setting: Setting


def call(kernel: Kernel, *args: Any) -> Any:
    """Run a kernel on one series; or under `jax.vmap`, nested or not, on one batch."""
    if tuned := compiler():
        return tuned.call(kernel, *args)
    return automatically_sharded(functools.partial(_plain, kernel))(*args)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _plain(kernel: Kernel, *args: Any) -> Any:
    return kernel.plain(*args)


@functools.partial(_plain.defjvp, symbolic_zeros=True)
def _plain_jvp(kernel: Kernel, args: Any, tangents: Any) -> tuple[Any, Any]:
    return kernel.jvp(args, nonzero(tangents))
