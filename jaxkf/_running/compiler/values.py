"""The values of a program that is being split into entries, and how they pass through a loop."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._pytree import is_traced
from .entries import Entry, Node, are_constants, gathered, split

# No array of a small filter is longer or larger. Anything else has an axis of steps or of data.
_MAX_AXIS, _MAX_SIZE = 40, 1024
# The size of a matrix that is worth splitting although it has no zeros and no symmetry.
MAX_UNSTRUCTURED = 30


def is_small(aval: Any) -> bool:
    """Whether an array of this shape and type may be split."""
    is_plain = isinstance(getattr(aval, "dtype", None), np.dtype) and aval.dtype.kind in "biuf"
    return is_plain and max(aval.shape, default=0) <= _MAX_AXIS and aval.size <= _MAX_SIZE


@dataclasses.dataclass
class Value:
    """An array in both forms. Whichever of them nothing reads is never traced."""

    aval: Any
    whole: Any  # A `Node`, or a NumPy constant.
    structure: np.ndarray | None = None  # Its entries, if they say more than `whole` does.
    is_split: bool = False  # Whether its entries come first, so that `whole` only gathers them.
    stays_whole: bool = False  # Whether whatever is computed from it should be left whole too.
    series: np.ndarray | None = None  # For a loop's outputs, entries with an axis of steps.

    @staticmethod
    def of(aval: Any, x: Any) -> "Value":
        """A constant, or an array that has been traced already."""
        if is_small(aval) and not is_traced(x):
            return Value.of_entries(aval, np.asarray(x, aval.dtype).astype(object))
        return Value(aval, Node(lambda: x))

    @staticmethod
    def of_entries(aval: Any, entries: np.ndarray) -> "Value":
        return Value(aval, gathered(entries, aval.dtype), entries, not are_constants(entries))

    @property
    def entries(self) -> np.ndarray:
        if self.structure is None:
            return split(self.whole, self.aval.shape, self.aval.dtype)
        return self.structure

    @property
    def is_constant(self) -> bool:
        return not isinstance(self.whole, Node)


class _Slot(NamedTuple):
    """An entry that a loop passes on, named by the first position at which it stands."""

    position: int


def _slots(keys: Any) -> list[Any]:
    """Constants as they are, and one slot for all the positions that hold the same thing."""
    first: dict[Any, _Slot] = {}
    pairs = enumerate(keys)
    return [x if isinstance(x, int | float) else first.setdefault(x, _Slot(i)) for i, x in pairs]


@dataclasses.dataclass
class Passage:
    """How a value goes into or out of a loop's body: whole, or as its distinct entries."""

    aval: Any  # The shape and type of one step's value.
    slots: list[Any] | None = None
    stays_whole: bool = False

    @staticmethod
    def of(value: Value) -> "Passage":
        """For a value that is the same at every step, or is the output of one."""
        has_entries = value.is_split or value.is_constant
        slots = _slots(value.entries.flat) if has_entries else None
        return Passage(value.aval, slots, value.stays_whole)

    @staticmethod
    def of_rows(aval: Any, value: Value) -> "Passage":
        """For a value of which each step gets a row."""
        return Passage(aval, None if value.series is None else _slots(value.series.flat))

    @staticmethod
    def of_carry(aval: Any, first: Value, splits: bool) -> "Passage":
        """For what is carried. A vector is split only once a step turns out to split it."""
        if first.stays_whole or not (splits and is_small(aval)):
            return Passage(aval, stays_whole=True)
        return Passage(aval, None if aval.ndim == 1 else _slots(first.entries.flat))

    def widen(self, first: Value, after: Value) -> bool:
        """Make room in a carry for what a step leaves of it, and say if anything changed."""
        if self.stays_whole or (self.slots is None and not (after.is_split or after.stays_whole)):
            return False
        before, rows = self.slots, math.prod(self.aval.shape[:1])
        pairs = zip(before or _slots(first.entries.flat), after.entries.flat, strict=True)
        self.slots = _slots(a if not isinstance(a, _Slot) and a == b else (a, b) for a, b in pairs)
        # A large matrix with more entries than a triangle has is better left to the vector units.
        if after.stays_whole or len(self._own()) > max(MAX_UNSTRUCTURED, rows * (rows + 1) // 2):
            self.slots, self.stays_whole = None, True
        return self.stays_whole or self.slots != before

    def _own(self) -> list[int]:
        return [i for i, slot in enumerate(self.slots or ()) if slot == _Slot(i)]

    def packed(self, value: Value, *, stacked: bool = False) -> list[Any]:
        """The operands that take a value through."""
        if self.slots is None:
            return [value.whole]
        entries = np.ravel(value.series if stacked else value.entries)  # type: ignore[arg-type]
        own = (entries[i] for i in self._own())
        return [x if isinstance(x, Node) else self.aval.dtype.type(x) for x in own]

    def received(self, sources: Iterator[tuple[Any, ...]]) -> list[Node]:
        """Nodes for those on the other side, each from the next operation and operands."""
        if self.slots is None:
            return [Node(*next(sources))]
        return [Entry(self.aval.dtype, *x) for x in itertools.islice(sources, len(self._own()))]

    def unpacked(self, nodes: list[Node], stacked: Any = None) -> Value:
        """The value that those nodes make; or, given its shape, that of all the steps."""
        if self.slots is None:
            return Value(stacked or self.aval, nodes[0], stays_whole=self.stays_whole)
        own, entries = dict(zip(self._own(), nodes, strict=True)), np.empty(self.aval.shape, object)
        entries.flat[:] = [own[x.position] if isinstance(x, _Slot) else x for x in self.slots]
        if stacked is None:
            return Value.of_entries(self.aval, entries)
        return Value(stacked, gathered(entries, stacked.dtype, stacked.shape[:1]), series=entries)
