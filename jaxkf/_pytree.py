"""Immutable records that JAX can transform."""

import dataclasses
import importlib
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of a record's structure: hashable, and never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


def assemble(cls: type[T], **fields: Any) -> T:
    """Make a record from its fields as they are, without running its constructor."""
    self = object.__new__(cls)
    vars(self).update(fields)
    return self


def changed(original: T, **fields: Any) -> T:
    """A copy of a record with some fields replaced, without running its constructor."""
    return assemble(type(original), **{**vars(original), **fields})


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree.

    JAX rebuilds pytrees around batched arrays, gradients and placeholders, so rebuilding
    skips the constructor and its checks. A class may define its own ``__init__``.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [f.name for f in fields if f.metadata.get("static")]
    traced = [f.name for f in fields if f.name not in fixed]

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in traced]
        return children, tuple(getattr(self, name) for name in fixed)

    def unflatten(structure: Any, children: Any) -> T:
        return assemble(cls, **dict(zip(fixed + traced, (*structure, *children), strict=True)))

    def reduce(self: T, protocol: Any) -> Any:
        importlib.import_module("jaxkf._stored")  # which gives classes their names in a pickle
        return object.__reduce_ex__(self, protocol)

    cls.__reduce_ex__ = reduce  # type: ignore[method-assign,assignment]
    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def _records(tree: Any) -> list[Any]:
    """Every record in a pytree, the outer ones first."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: x is not tree and dataclasses.is_dataclass(x))
    inner = (_records(x) for x in nodes if x is not tree and dataclasses.is_dataclass(x))
    return sum(inner, [tree] if dataclasses.is_dataclass(tree) else [])


def notes_of(tree: Any) -> list[dict[str, Any]]:
    """The facts that each record holds beside its fields, and that rebuilding it would lose."""
    return [
        {k: v for k, v in vars(x).items() if k not in x.__dataclass_fields__ and not callable(v)}
        for x in _records(tree)
    ]


def with_notes(tree: T, notes: list[dict[str, Any]]) -> T:
    """Put such facts back into a pytree that has just been rebuilt."""
    for x, facts in zip(_records(tree), notes, strict=True):
        vars(x).update(facts)
    return tree
