"""Reuse a compiled fit when the user's functions compute what they did before."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax

from .._inputs import is_traced


@dataclasses.dataclass(frozen=True)
class Fingerprinted:
    """A function that equals any other with the same program and constants.

    Going by identity would compile again for each new lambda, and would miss a change in a
    global variable.
    """

    function: Callable[[Any], Any] = dataclasses.field(compare=False)
    fingerprint: Any  # None if it closes over traced values, which no cache may keep

    @staticmethod
    def of(function: Callable[[Any], Any], example: Any) -> "Fingerprinted":
        traced = jax.jit(lambda x: function(x)).trace(example)
        if is_traced(traced.jaxpr.consts):
            return Fingerprinted(function, None)
        digest = hashlib.sha256(traced.lower().as_text().encode()).digest()
        return Fingerprinted(function, (digest, jax.tree.structure(traced.out_info)))

    def __call__(self, params: Any) -> Any:
        return self.function(params)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for a function of some static settings, a family, and arrays."""
    kept = jax.jit(function, static_argnums=0)

    def run(settings: tuple[Any, ...], family: Any, *arrays: Any) -> Any:
        given = [x for x in (*settings, family.model) if isinstance(x, Fingerprinted)]
        if all(x.fingerprint is not None for x in given):
            return kept(settings, family, *arrays)
        return jax.jit(functools.partial(function, settings, family))(*arrays)

    return run
