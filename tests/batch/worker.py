"""What the processes of test_scale_out.py do: TASK FOLDER [PORT PROCESS]."""

import os
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf
from jaxkf._batch import run as running_batches
from jaxkf._batch.program import traced_program

HEARTBEAT = 10


def panel():
    """Series that take different numbers of steps to fit, one of them empty."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(37, 30)).cumsum(1) * rng.uniform(0.1, 3, (37, 1))
    y += rng.normal(size=y.shape)
    y[3], y[5, 20:] = np.nan, np.nan
    return y


def figures(fit):
    return jnp.stack([*fit.params.values(), fit.log_likelihood, fit.status.code.astype(float)])


def fit_one(y):
    return figures(jaxkf.fit(jaxkf.components.level(), y))


def fits(folder):
    programs = []

    def make(*arguments):
        programs.append(traced_program(*arguments))
        return programs[-1]

    running_batches.traced_program = make
    run, y = jaxkf.batch(fit_one, chunk_size=4), panel()
    results = {str(count): run(y[:count]) for count in (0, 1, 3, 16, 17, 37)}
    (program,) = programs
    results["shared"] = figures(jaxkf.fit_shared(jaxkf.components.level(), y))
    results["large"] = jaxkf.batch(lambda x: jnp.full(50_000, x))(np.arange(7.0))
    text = program.executable(program.stages[-1]).run.as_text()
    np.savez(folder / f"{jax.process_index()}.npz", **results, text=text)


class Disk:
    """Rows whose reading calls a function first, once the batch is under way."""

    shape, dtype = (64, 3), np.dtype(float)

    def __init__(self, on_read):
        self.on_read = on_read

    def __getitem__(self, rows):
        if rows.stop - rows.start > 1:
            self.on_read()
        return np.ones(self.shape)[rows]


def faults(folder):
    def break_in_the_second():
        if jax.process_index() == 1:
            raise OSError("the disk is gone")

    def interrupt_the_first():
        if jax.process_index() == 0:
            raise KeyboardInterrupt("interrupted")

    run, own = jaxkf.batch(jnp.sum, 4), np.full((64, 3), jax.process_index(), float)
    for data in (own, Disk(break_in_the_second), Disk(interrupt_the_first)):
        try:
            run(data)
        except (ValueError, OSError, RuntimeError, KeyboardInterrupt) as error:
            print(error)
    print("then", run(np.ones((64, 3))).sum())


def placed(folder):
    """Chosen devices, a mesh of the caller's, and a fit mapped along an explicit axis."""
    y, second = panel()[4:12], jax.devices()[1]
    assert jaxkf.batch(jnp.nansum, devices=[second])(y).devices() == {second}
    expected = jaxkf.batch(fit_one, 4)(y)
    for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
        with jax.set_mesh(jax.make_mesh((2,), ("data",), (kind,))):
            spread, weights = jax.device_put(y, jax.P("data")), jnp.arange(30.0)
            run = jaxkf.batch(lambda y, v, w=weights: jnp.nansum(y * w * v), 2, in_axes=(0, None))
            for call in run, jax.jit(run):
                np.testing.assert_allclose(
                    call(spread, weights), np.nansum(y * np.arange(30) ** 2, 1)
                )
            np.testing.assert_array_equal(jaxkf.batch(fit_one, 4)(spread), expected)
            if kind == jax.sharding.AxisType.Explicit:
                np.testing.assert_allclose(jax.vmap(fit_one)(spread), expected, 1e-6, 1e-9)
                assert jaxkf.fit_shared(jaxkf.components.level(), spread).ok


def dies(folder, victim):
    def die():
        if jax.process_index() == victim:
            (folder / "death").write_text(str(time.time()))
            os._exit(9)

    jaxkf.batch(jnp.sum, 4)(Disk(die))
    print("finished")


if __name__ == "__main__":
    task, folder, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    if cluster:
        jax.distributed.initialize(
            f"127.0.0.1:{cluster[0]}",
            num_processes=2,
            process_id=int(cluster[1]),
            coordinator_bind_address=f"127.0.0.1:{cluster[0]}",
            cluster_detection_method="deactivate",
            heartbeat_timeout_seconds=HEARTBEAT if "dies" in task else 100,
            shutdown_timeout_seconds=HEARTBEAT if "dies" in task else 300,
        )
    name, *numbers = task.split(":")
    globals()[name](Path(folder), *map(int, numbers))
