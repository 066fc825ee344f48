"""The arguments of a batched call, as flat leaves that can be cut into chunks."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import _running as running
from .._inputs import is_list_of_numbers


def is_key(value: Any) -> bool:
    """Whether an array, or the description of one, holds random keys."""
    return jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def raw(leaf: Any) -> Any:
    """Random keys as their numbers, which NumPy can hold."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def typed_like(leaf: Any, like: Any) -> Any:
    """Undo `raw`."""
    return jax.random.wrap_key_data(leaf, dtype=like.dtype) if is_key(like) else leaf


def _as_leaf(name: str, value: Any) -> Any:
    """An array, or something that slices like one and is left unread, such as an HDF5 set."""
    if isinstance(value, jax.Array):
        return value
    if not isinstance(getattr(value, "dtype", None), np.dtype) or hasattr(value, "to_numpy"):
        try:
            value = np.asarray(value)
        except ValueError:
            raise ValueError(
                f"{name} holds series of unequal length; pad the short ones with NaN"
            ) from None
    if value.dtype.kind in "OSUMm":
        raise ValueError(f"{name} must hold numbers; close over anything else in the function")
    return value


class Arguments:
    """`mapped` leaves have one entry for each of `count` series; `shared` ones serve them all."""

    def __init__(self, args: tuple[Any, ...], kwargs: dict[str, Any], in_axes: Any) -> None:
        axes = in_axes if isinstance(in_axes, tuple | list) else (in_axes,) * len(args)
        if len(axes) != len(args):
            raise ValueError(f"in_axes has {len(axes)} entries for {len(args)} arguments")
        self.named = [(f"argument {i}", x, axes[i]) for i, x in enumerate(args)]
        self.named += [(name, kwargs[name], 0) for name in sorted(kwargs)]
        mapped, shared, is_mapped, labels_by_count = [], [], [], {}
        for name, argument, axis in self.named:
            for path, leaf in jax.tree.leaves_with_path(argument, is_list_of_numbers):
                label = name + jax.tree_util.keystr(path)
                is_mapped.append(axis is not None)
                if axis is None:
                    shared.append(leaf if type(leaf) in (int, float) else _as_leaf(label, leaf))
                    continue
                mapped.append(leaf := _as_leaf(label, leaf))
                if not leaf.shape:
                    raise ValueError(
                        f"{label} has no leading axis of series; to share it, give None for it "
                        "in in_axes or close over it"
                    )
                labels_by_count[leaf.shape[0]] = label
        if not mapped:
            raise ValueError("a batch needs at least one argument with a leading axis of series")
        if len(labels_by_count) > 1:
            sizes = ", ".join([f"{label} has {n}" for n, label in labels_by_count.items()][:3])
            raise ValueError(
                f"every argument must have the same number of series, but {sizes}. If those are "
                "single series, pad the short ones with NaN and stack them into one array"
            )
        self.mapped, self.shared, self.count = mapped, shared, mapped[0].shape[0]
        self.layout = jax.tree.structure((args, kwargs), is_list_of_numbers), tuple(is_mapped)
        # These are the shapes and the types in which one series gets the leaves.
        self.mapped_shapes = tuple(jax.ShapeDtypeStruct(x.shape[1:], _jax_type(x)) for x in mapped)
        self.shared_shapes = tuple(map(running.described, shared))

    def call(self, fn: Callable[..., Any], mapped: Any, shared: Any) -> Any:
        """Call a function with other leaves in the places of these."""
        tree, is_mapped = self.layout
        sources = {True: iter(mapped), False: iter(shared)}
        args, kwargs = jax.tree.unflatten(tree, [next(sources[kind]) for kind in is_mapped])
        return fn(*args, **kwargs)


def _jax_type(leaf: Any) -> np.dtype:
    if is_key(leaf):
        return leaf.dtype
    dtype = leaf.dtype.newbyteorder("=")
    if isinstance(leaf, np.ma.MaskedArray) and dtype.kind != "f":
        dtype = np.dtype(float)
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def on_host(leaf: Any) -> Any:
    """A leaf that NumPy can slice; keys become their raw numbers."""
    if not isinstance(leaf, jax.Array):
        return leaf
    if not leaf.is_fully_addressable and not leaf.is_fully_replicated:
        raise ValueError(
            "an argument is sharded over several processes; pass the whole array, such as a "
            "memory map, in every process"
        )
    return np.asarray(raw(leaf))


def read_rows(leaf: Any, start: int, stop: int, size: int) -> np.ndarray:
    """Rows start to stop, made up to `size` with copies of the last, which are no harder."""
    rows = leaf[start:stop]
    if isinstance(rows, np.ma.MaskedArray):
        rows = np.ma.filled(rows.astype(_jax_type(leaf)), np.nan)
    return running.padded(np.asarray(rows, _jax_type(leaf)), size, fill=None)
