"""Work that a whole batch can do without, if its values turn out to allow that.

Each function is given a system whose leaves only say whether they differ by series.
"""

import jax
import jax.numpy as jnp

from ..._pytree import changed
from ..._running import Setting, SpecialCase
from ..._switches import choice
from ..system import System


def shared_covariances(setting: Setting, batched: System, y_is_batched: bool) -> SpecialCase | None:
    """Series without gaps that share a linear model also share every covariance and every gain.

    Nothing is computed differently. Once the covariance's equations are told that there are no
    gaps, they no longer depend on y, so they are not mapped over the batch.
    """
    initial = batched.initial
    parts = [initial.cov, initial.root, initial.basis, *jax.tree.leaves(batched.family)]
    parts += [x for equation in batched.equations for x in (equation.matrix, equation.cov)]
    is_one_model = not any(parts) and batched.transition_count is None
    is_possible = y_is_batched and batched.is_linear_gaussian and is_one_model
    if not (is_possible and choice("shared_covariances", setting.is_large)):
        return None
    return SpecialCase(
        applies=lambda system, y, *more: ~jnp.any(jnp.isnan(y)),
        simplified=lambda system, *rest: (changed(system, may_have_gaps=False), *rest),
        shared_covariances=True,
    )


def finite_prior(setting: Setting, batched: System) -> SpecialCase | None:
    """A prior that is traced may be flat for all we know, and so gets n more columns in its mean.

    If it turns out to be finite for every series, the likelihood needs none of them.
    """
    if batched.initial.diffuse_states is not None or not choice("finite_prior", setting.is_large):
        return None

    def simplified(system: System, y: jax.Array) -> tuple[System, jax.Array]:
        return changed(system, initial=changed(system.initial, diffuse_states=())), y

    return SpecialCase(lambda system, y: jnp.all(system.initial.basis == 0), simplified)
