"""A long loop in blocks gives what the one loop does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxkf._running.compiler.blocks import scan_in_blocks


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(("length", "loops"), [(50, 1), (127, 1), (200, 2), (1009, 3)])
def test_any_length_in_either_direction(length, loops, reverse):
    rows = [np.random.default_rng(0).normal(size=(length, 3))]
    options = {"length": length, "reverse": reverse, "unroll": 1}

    def step(carry, row):
        return 0.9 * carry + row[0], [carry.sum(), 2 * carry]

    def in_blocks(rows):
        ys = [jax.ShapeDtypeStruct(x, float) for x in ((), (3,))]
        return scan_in_blocks(step, jnp.ones(3), rows, ys, most_bytes=1200, **options)

    assert str(jax.make_jaxpr(in_blocks)(rows)).count("scan[") == loops
    expected = jax.lax.scan(step, jnp.ones(3), rows, **options)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-12, 1e-12), in_blocks(rows), expected)
