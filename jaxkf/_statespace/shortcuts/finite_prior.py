"""A prior that is traced may be flat for all we know, and so gets n more columns in its mean.

If it turns out to be finite for every series of a batch, the likelihood needs none of them.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._pytree import changed
from ..system import System


def is_possible(system: System) -> bool:
    return system.initial.diffuse_states is None


def applies(system: System, y: Array) -> Bool[Array, ""]:
    return jnp.all(system.initial.basis == 0)


def simplified(system: System) -> System:
    return changed(system, initial=changed(system.initial, diffuse_states=()))
