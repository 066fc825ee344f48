"""`batch` against a plain loop over the series."""

import io
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf
from jaxkf._batch.arguments import read_rows
from jaxkf._running import batches

SERIES = np.random.default_rng(0).normal(size=(70, 6))


def summary(y):
    return {"total": jnp.sum(y), "running": jnp.cumsum(y), "rises": y[-1] > y[0]}


def test_any_number_of_series_takes_one_compilation(dtype, compilations):
    run = jaxkf.batch(summary, 8)
    for count in (1, 0, 7, 8, 9, 70):
        y = SERIES[:count].astype(dtype)
        result = run(y)
        assert isinstance(result["total"], jax.Array) and result["total"].dtype == dtype
        np.testing.assert_allclose(result["running"], y.cumsum(1), atol=9 * np.finfo(dtype).eps)
        np.testing.assert_array_equal(result["rises"], y[:, -1] > y[:, 0])
    assert len(compilations) == 1


def test_new_shared_values_take_no_compilation(compilations):
    run = jaxkf.batch(lambda y, weights, shift: y @ weights + shift, in_axes=(0, None, None))
    for weights, shift in ((np.ones(6), 1.0), (np.arange(6.0), -2.0)):
        np.testing.assert_allclose(run(SERIES, weights, shift), SERIES @ weights + shift)
    assert len(compilations) == 1


def test_a_new_function_that_does_the_same_takes_no_compilation(compilations):
    for weights, shift in ((np.ones(6), 3.0), (np.arange(6.0), -2.0)):
        found = jaxkf.batch(lambda y, weights=weights, shift=shift: y @ weights + shift)(SERIES)
        np.testing.assert_allclose(found, SERIES @ weights + shift)
    assert len(compilations) == 1


def test_a_fit_with_data_of_its_own_in_each_series():
    def slope(y, x):
        def build(b):
            return jaxkf.LinearModel(1.0, 0.0, 1.0, 1.0, observation_offset=(b * x)[:, None])

        fit = jaxkf.fit(build, y, params=0.0)
        return fit.params, fit.model.observation_offset[:, 0], y[-1]

    y, x = SERIES[:9, :6], SERIES[9:18, :6]
    slopes, offsets, last = map(np.asarray, jaxkf.batch(slope, 4)(y, x))
    expected = [np.polyfit(*pair, 1)[0] for pair in zip(x, y, strict=True)]
    np.testing.assert_allclose(slopes, expected, 1e-5)
    np.testing.assert_allclose(offsets, slopes[:, None] * x)
    np.testing.assert_array_equal(last, y[:, -1])


def test_an_accelerator_pads_few_series_little_and_keeps_all_on_the_device(monkeypatch):
    widths = []

    def read(leaf, start, stop, size):
        widths.append(size)
        return read_rows(leaf, start, stop, size)

    monkeypatch.setattr(batches, "is_accelerator", lambda device: True)
    monkeypatch.setattr("jaxkf._batch.run.read_rows", read)
    monkeypatch.delattr("jaxkf._batch.run.on_host")
    monkeypatch.delattr("jaxkf._batch.run._aligned")
    np.testing.assert_allclose(jaxkf.batch(jnp.sum)(SERIES[:10]), SERIES[:10].sum(1))
    keys = jax.random.split(jax.random.key(0), 70)
    sums, again = jaxkf.batch(lambda y, key: (y.cumsum(), key), 32)(jnp.asarray(SERIES), keys)
    np.testing.assert_allclose(sums, SERIES.cumsum(1))
    assert (again == keys).all() and widths == [16 * jax.local_device_count()]


def test_pytrees_keywords_lists_and_masked_arrays():
    run = jaxkf.batch(lambda pair, *, scale: (pair["a"] - pair["b"]) * scale, 2)
    pair = {"a": [1.0, 2.0, 3.0], "b": np.ma.array([1, 1, 1], mask=[0, 1, 0])}
    np.testing.assert_array_equal(run(pair, scale=jnp.array([5.0, 6, 7])), [0, np.nan, 14])


def test_lists_that_float32_cannot_hold_get_float64():
    times = (1.7e9 + 3 * np.arange(6) + SERIES[:2]).tolist()
    steps = np.diff(times)
    with jax.enable_x64(False):
        np.testing.assert_array_equal(jaxkf.batch(jnp.diff)(times), steps)
        shared = jaxkf.batch(lambda _, t: jnp.diff(t), in_axes=(0, None))(SERIES[:1], times[0])
        np.testing.assert_array_equal(shared, steps[:1])
        for numbers in times[0], [3_000_000_000, 1_000_000_000]:
            np.testing.assert_array_equal(jaxkf.batch(jnp.negative)(numbers), -np.array(numbers))


def test_random_keys_go_in_and_come_out():
    keys = jax.random.split(jax.random.key(0), 5)
    draws, again = jaxkf.batch(lambda key: (jax.random.bits(key), key), 2)(keys)
    np.testing.assert_array_equal(draws, [jax.random.bits(key) for key in keys])
    assert (again == keys).all()


def test_a_broken_series_leaves_its_neighbours_alone():
    level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    y = np.array([[1, 3, 2, 5], [1, np.inf, 2, 5], [1, np.nan, 2, 5]])
    result = jaxkf.batch(lambda y: jaxkf.filter(level, y), 2)(y)
    assert result.status.name == ["OK", "INVALID_DATA", "OK"]
    np.testing.assert_allclose(result.log_likelihood, [-8.65952263042, np.nan, -6.96587719446])


def test_it_can_be_differentiated_inside_a_larger_program():
    def loss(scale, y):
        return jnp.sum(jaxkf.batch(lambda row: jnp.sum(jnp.sin(scale * row)), 16)(y))

    by_scale, by_y = jax.jit(jax.grad(loss, (0, 1)))(0.7, SERIES)
    np.testing.assert_allclose(by_scale, np.sum(SERIES * np.cos(0.7 * SERIES)))
    np.testing.assert_allclose(by_y, 0.7 * np.cos(0.7 * SERIES))


class Watched:
    """Slices like an array on disk, and records what is read."""

    shape, dtype = SERIES.shape, SERIES.dtype

    def __init__(self, broken_at=None):
        self.reads, self.broken_at = [], broken_at

    def __getitem__(self, rows):
        if rows.start == self.broken_at:
            raise OSError("the disk is gone")
        self.reads.append(range(rows.start, rows.stop))
        return SERIES[rows]


def test_each_row_is_read_once_and_a_chunk_at_a_time():
    run, data = jaxkf.batch(jnp.sum, 16, devices=jax.local_devices()[:1]), Watched()
    np.testing.assert_allclose(run(data), SERIES.sum(1))
    assert sorted(row for rows in data.reads for row in rows) == list(range(70))
    assert max(map(len, data.reads)) == 16
    with pytest.raises(OSError, match="the disk is gone"):
        run(Watched(broken_at=32))


def test_a_memory_map_is_never_copied_whole(tmp_path):
    # Big-endian, so that every row must be converted and a copy would show.
    data = np.memmap(tmp_path / "series", ">f8", "w+", shape=(40_000, 200))
    data[:] = np.arange(40_000)[:, None]
    run = jaxkf.batch(jnp.max, 16)
    run(data[:1])
    tracemalloc.start()
    try:
        result, peak = run(data), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(result, np.arange(40_000))
    assert peak < data.nbytes / 8


def test_chunks_are_smaller_where_a_series_needs_more_memory():
    def longest_read(size):
        data = Watched()
        jaxkf.batch(lambda y: jnp.sum(jnp.sin(y[0] * jnp.arange(size, dtype=y.dtype))))(data)
        return max(map(len, data.reads)) // jax.local_device_count()

    assert longest_read(10) > 8 >= longest_read(2**18)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "wanted", "patience", "shown"),
    [
        (Terminal, None, 0, True),
        (Terminal, None, 600, False),
        (Terminal, False, 0, False),
        (io.StringIO, None, 0, False),
        (io.StringIO, True, 600, True),
    ],
)
def test_a_bar_appears_on_a_terminal_for_long_work(monkeypatch, stream, wanted, patience, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr("jaxkf._batch.run._SECONDS_BEFORE_A_BAR", patience)
    jaxkf.batch(jnp.negative, 16, progress=wanted)(SERIES)
    text = sys.stderr.getvalue()
    assert ("| 70/70 [" in text and text.endswith("\n")) if shown else text == ""


@pytest.mark.parametrize(("wanted", "patience"), [(None, 0), (None, 600), (False, 0)])
def test_long_work_is_logged(monkeypatch, caplog, wanted, patience):
    monkeypatch.setattr("jaxkf._batch.run._SECONDS_BETWEEN_LINES", (patience, patience))
    caplog.set_level("INFO", "jaxkf.batch")
    jaxkf.batch(jnp.negative, 32, progress=wanted)(SERIES)
    lines = [message.partition(" series in ")[0] for message in caplog.messages]
    assert lines == ["32 of 70", "64 of 70", "70 of 70"] * (wanted is None and not patience)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxkf.batch(SERIES), "fn must be a function"),
        (lambda: jaxkf.batch(jnp.sum, 0), "chunk_size must be at least 1"),
        (lambda: jaxkf.batch(jnp.sum, in_axes=1), "only 0 and None"),
        (lambda: jaxkf.batch(jnp.sum, devices=[]), "devices must be"),
        (lambda: jaxkf.batch(jnp.sum, devices=2), "devices must be"),
        (lambda: jaxkf.batch(jnp.sum, devices=["cpu"]), "devices must be"),
        (lambda: jaxkf.batch(jnp.sum, in_axes=(0, 0))(SERIES), "2 entries for 1 arguments"),
        (lambda: jaxkf.batch(jnp.sum, in_axes=None)(SERIES), "at least one argument"),
        (lambda: jaxkf.batch(jnp.add)(SERIES, 1.0), "argument 1 has no leading axis"),
        (lambda: jaxkf.batch(jnp.add)(SERIES, SERIES[1:]), "has 70, argument 1 has 69"),
        (lambda: jaxkf.batch(jnp.sum)([[1.0], [1.0, 2.0]]), "pad the short ones with NaN"),
        (lambda: jaxkf.batch(jnp.sum)([np.ones(2), np.ones(3)]), "pad the short ones with NaN"),
        (lambda: jaxkf.batch(jnp.sum)(np.array(["a"])), "must hold numbers"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
