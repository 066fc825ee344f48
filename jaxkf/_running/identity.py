"""A name for a program's key that is the same in every process.

In memory a key is compared by value. Here the same values are written out and hashed. That is only
sound for things that the package's source and the libraries' versions define, so anything else,
such as a user's own class, callback or primitive, makes the whole key `Unidentified`.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np

from .jaxprs import is_jaxpr
from .reading import read

_LIBRARIES = frozenset(["builtins", "collections", "jax", "jaxkf", "jaxlib", "numpy", "optax"])
_FOLDERS = [Path(x).parent for x in (jax.__file__, Path(__file__).parent)]
_PRIMITIVE = type(jax.lax.add_p)
# The `repr` of each of these classes of JAX's says all there is to know of an instance.
_SHOWN_WHOLE = frozenset(
    """AbstractMesh FrozenDict JaxprEqnContext KeyTy NamedSharding P PartitionSpec ShapeDtypeStruct
    ShapedArray UnspecifiedValue""".split()  # noqa: SIM905
)


class Unidentified(Exception):
    """Part of a key could mean something else in another process."""


def digest(key: Any) -> str:
    return hashlib.sha256(repr(list(_words(key))).encode()).hexdigest()


def _words(x: Any) -> Iterator[Any]:
    if x is None or type(x) in (bool, int, float, complex, str, bytes, slice, range):
        yield x
        return
    yield "type" if isinstance(x, type) else _name_of(type(x))
    parts = _parts(x)
    yield len(parts)
    for part in parts:
        yield from _words(part)


def _parts(x: Any) -> Any:
    """What tells an instance from the others of its class."""
    if isinstance(x, tuple | list):
        return x
    if isinstance(x, dict | frozenset):
        return list(x.items()) if isinstance(x, dict) else sorted(map(digest, x))
    if isinstance(x, enum.Enum | np.dtype) or type(x).__name__ in _SHOWN_WHOLE:
        return [repr(x)]
    if isinstance(x, np.ndarray | np.generic) and not x.dtype.hasobject:
        return x.dtype, x.shape, x.tobytes()
    if isinstance(x, type):
        return [_name_of(x)]
    if isinstance(x, jax.tree_util.PyTreeDef):
        return x.node_data(), x.children()
    if isinstance(x, jax.Device):
        return x.platform, x.id, x.device_kind, x.client.platform_version
    if isinstance(x, jax.sharding.Mesh):
        return x.abstract_mesh, list(x.devices.flat) if x.axis_names else []
    if is_jaxpr(x):
        return read(x).key
    if dataclasses.is_dataclass(x):
        return [getattr(x, field.name) for field in dataclasses.fields(x) if field.compare]
    if isinstance(x, _PRIMITIVE) and x in _own_primitives(len(sys.modules)):
        return [x.name]
    if isinstance(x, FunctionType) and _is_own_function(x):
        return x.__module__, x.__qualname__, x.__code__.co_firstlineno, getattr(x, "__wrapped__", 0)
    raise Unidentified(repr(x))


def _name_of(cls: type) -> str:
    """A user's named tuple only holds things. Any other class of theirs may have code that runs."""
    name = f"{cls.__module__}.{cls.__qualname__}"
    if cls.__bases__ == (tuple,) and hasattr(cls, "_fields"):
        return f"{name}{cls._fields}"
    if name.partition(".")[0] not in _LIBRARIES or "<" in name:
        raise Unidentified(name)
    return name


def _is_own_function(function: FunctionType) -> bool:
    """Whether it is at the top level of a module of this package or of JAX, or only wraps one."""
    is_own = any(Path(function.__code__.co_filename).is_relative_to(x) for x in _FOLDERS)
    return is_own and "<" not in function.__qualname__


@functools.lru_cache(maxsize=1)
def _own_primitives(modules_loaded: int) -> frozenset[Any]:
    own = [x for name, x in list(sys.modules.items()) if name.startswith(("jax.", "jaxkf.")) and x]
    things = [x for module in own for x in list(vars(module).values())]
    return frozenset(x for x in things if issubclass(type(x), _PRIMITIVE))
