"""Immutable records that JAX can transform."""

import dataclasses
from typing import Any, Literal, TypeVar, dataclass_transform

import jax

from ._stored import stored_by_name

T = TypeVar("T")


def is_traced(*values: Any) -> bool:
    """Whether any leaf has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def static(**options: Any) -> Any:
    """Mark a field as part of a record's structure: hashable, and never traced."""
    return dataclasses.field(metadata={"role": "static"}, **options)


def transient(*, default: None, init: Literal[False]) -> Any:
    """Mark a field that describes the values in this very object, such as where they are zero.

    It can be neither a leaf, since it is needed while tracing, nor static, since it would be false
    of a gradient or of a model after a step of training. So it is None in any copy that JAX
    rebuilds from leaves. The arguments are only there for type checkers to read.
    """
    return dataclasses.field(default=default, init=init, repr=False, metadata={"role": "transient"})


def field_names(thing: Any) -> list[str]:
    """The names of a record's leaves and static fields."""
    return [f.name for f in dataclasses.fields(thing) if f.metadata.get("role") != "transient"]


def assemble(cls: type[T], **fields: Any) -> T:
    """Make a record from its fields as they are, without running its constructor."""
    self = object.__new__(cls)
    set_fields(self, **fields)
    return self


def set_fields(self: Any, **fields: Any) -> None:
    """Fill in a frozen record from inside its own constructor."""
    vars(self).update(fields)


def changed(original: T, **fields: Any) -> T:
    """A copy of a record with some fields replaced, without running its constructor."""
    return assemble(type(original), **{**vars(original), **fields})


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, transient, dataclasses.field)
)
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree.

    JAX rebuilds pytrees around batched arrays, gradients and placeholders, so rebuilding
    skips the constructor and its checks. A class may define its own ``__init__``.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
    roles = {f.name: f.metadata.get("role") for f in dataclasses.fields(cls)}  # type: ignore[arg-type]
    fixed = [name for name, role in roles.items() if role == "static"]
    traced = [name for name, role in roles.items() if role is None]

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in traced]
        return children, tuple(getattr(self, name) for name in fixed)

    def unflatten(structure: Any, children: Any) -> T:
        return assemble(cls, **dict(zip(fixed + traced, (*structure, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return stored_by_name(cls)
