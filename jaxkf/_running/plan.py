"""What a pass over a series is, where it runs, and the ways in which it may be run."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import jax
from jaxtyping import Array

from .._linalg import DType
from .._switches import choice, compiler
from .tangents import jvp_of, nonzero
from .tracing import automatically_sharded

T = TypeVar("T")

Purpose = Literal[
    "likelihood",
    "fit",  # The likelihood, as a fit takes it many times over.
    "search",  # The likelihood, in a search that has no gradient.
    "once",  # The pass is a small part of a much longer program.
    "score",
    "autodiff",  # The gradient is by automatic differentiation.
    "filter",
    "forecast",
    "smooth",
]

# On a CPU, a batch of this size repays a program that takes longer to compile.
_LARGE_BATCH_SERIES = 64


class Job(NamedTuple):
    """The size of one series' pass."""

    purpose: Purpose
    steps: int
    states: int
    outputs: int
    mean_columns: int
    root_growth: int | None  # The columns that a root gains each step, if there is a root.
    predict_work: float  # Roughly the multiplications of predicting a covariance, zeros aside.
    output_work: float  # Roughly the multiplications for the variance of one output.
    correlated_outputs: bool
    linear: bool
    time_invariant: bool  # Only then can the covariance converge.
    dtype: DType
    within_parallel: bool = False  # Whether it is one of the loops of a pass that is parallel.

    def steps_per_qr(self, root_share: float = 1.0) -> int:
        """The steps in which a root grows by about this share of its width."""
        if self.root_growth is None or not self.linear:
            return 1
        growth = self.root_growth
        ideal = round(root_share * self.states / growth) if growth else self.steps
        if not choice("delayed_qr", ideal > 1):
            return 1
        ideal = min(max(ideal, 2), self.steps)
        # A number that divides the steps spares padding the series.
        near = range(ideal - ideal // 4, ideal + ideal // 4 + 1)
        return min(near, key=lambda count: (self.steps % count > 0, abs(count - ideal)))


class Effort(NamedTuple):
    """How long to spend on compiling a program. By default, as long as it takes."""

    optimize: bool = True  # Whether XLA's optimisations are worth their time.
    tune: bool = True  # Whether the compiler's tuning of the loops is.
    single_use: bool = False  # Whether the program may well be called only once.
    brief: bool = False  # Whether its loops take so few turns that compiling is most of the wait.


class Setting(NamedTuple):
    """Where a pass runs, which is known only when its program is lowered."""

    platform: Literal["cpu", "accelerator"]
    series: int | None = 1  # This is None if the number is symbolic.
    shared_covariances: bool = False
    sharded: bool = False  # Whether XLA spreads the series over devices.
    exported: bool = False
    effort: Effort = Effort()

    @property
    def is_large(self) -> bool:
        many = (self.series or 0) >= _LARGE_BATCH_SERIES
        is_tuned = self.effort.tune and not self.effort.brief
        return self.platform == "cpu" and many and is_tuned and not self.sharded


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the compiler runs one series' program on a batch. The default is plain `jax.vmap`."""

    chunk: int | None = None  # The series that are taken at a time, if not all.
    series_last: bool = False  # Whether they lie along the last axis, and fill the vector units.
    max_unrolled_sum: int = 0  # The longest sum to write out. Zero leaves the program as it is.
    max_unrolled_product: int = 0  # The same for the sums in a product of two matrices.
    store_above: int | None = None  # A value is stored if its readers would repeat more operations.
    max_inlined: int = 0  # The most operations in a loop that is compiled as one function.
    max_stacked_bytes: int = 0  # If this is not zero, a loop with larger arrays runs in blocks.
    max_packed_rows: int = 0  # The most rows of a loop's arrays that are passed on as one.


@dataclasses.dataclass(frozen=True)
class Plan:
    """How the pass of one series is traced. The default is the equations as they are written."""

    shortcuts: frozenset[str] = frozenset()  # Those that may be taken, apart from `delayed_qr`.
    steps_per_qr: int = 1  # The steps from one triangularization of a root to the next.
    steps_per_turn: int = 1  # The series is padded to a multiple of this.
    branches: bool = False  # Whether `only_if` skips the work that no series needs.
    lapack_from: int | None = None  # The size from which LAPACK factors a matrix.
    rewrite: Any = None  # The compiler's `Splitting`, which rewrites the pass once it is traced.

    def rewritten(self, function: Callable[..., T]) -> Callable[..., T]:
        return function if self.rewrite is None else functools.partial(self.rewrite, function)

    @contextlib.contextmanager
    def followed(self) -> Iterator[None]:
        """A block in which this is the `current_plan`."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current = contextvars.ContextVar("plan", default=Plan())  # noqa: B039  (A plan is frozen.)


def current_plan() -> Plan:
    return _current.get()


def choose(job: Job, setting: Setting | None) -> tuple[Plan, Layout]:
    """How to run a job. Without a setting, it runs in a way that JAX can go on to transform."""
    if tuned := compiler():
        return tuned.choose(job, setting)
    return Plan(steps_per_qr=job.steps_per_qr()), Layout()


class Kernel(Protocol):
    """A hashable function of one series. Without the compiler, only `plain` and `jvp` are used."""

    def plain(self, *args: Any) -> Any:
        """The result, from ordinary operations that JAX can transform in any way."""

    def jvp(self, args: Any, tangents: Any, /) -> tuple[Any, Any]:
        """The result and its tangent. `tangents` is like `args`, with None for zero."""
        return jvp_of(self.plain, args, tangents)

    def choose(self, setting: Setting, /, *args: Any) -> tuple[Plan, Layout]:
        """How to run, for arguments of these shapes."""

    def planned(self, plan: Plan, /, *args: Any) -> Any:
        """The same result as `plain` gives. It need not be differentiable."""
        return plan.rewritten(self.plain)(*args)

    def special_case(self, setting: Setting, /, *batched: Any) -> "SpecialCase | None":
        """A case that saves much work, given for each leaf whether it differs by series."""
        return None


class SpecialCase(NamedTuple):
    """If it `applies` to the arguments of a whole batch, the kernel gets them `simplified`."""

    applies: Callable[..., Array]
    simplified: Callable[..., Any]  # This may change their static fields, but not their leaves.
    shared_covariances: bool = False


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
