"""`solve_many` on one machine. Cheap stand-ins test the streaming, and one fit the whole."""

import _thread
import io
import sys
import threading

import chex
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zarr

import jaxbound as jb
from jaxbound._engines import monitor
from jaxbound._scale import stream

TIMES = np.linspace(0, 2, 8)
ROWS = np.arange(69.0).reshape(23, 3)


def summary(row):
    return {"total": row.sum(), "twice": 2 * row, "status": jnp.int32(0)}


def check_summary(results, rows=slice(None)):
    np.testing.assert_array_equal(results["total"][rows], ROWS[rows].sum(axis=1))
    np.testing.assert_array_equal(results["twice"][rows], 2 * ROWS[rows])


class Watched:
    """An array that tells `watch` the first row of each read."""

    shape, dtype = ROWS.shape, ROWS.dtype

    def __init__(self, watch):
        self.watch = watch

    def __getitem__(self, rows):
        self.watch(rows.start)
        return ROWS[rows]


@pytest.fixture
def compilations():
    names = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration") and "solve_chunk" in fun_name:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def test_fits_equal_those_of_vmap_and_compile_once(compilations):
    rng = np.random.default_rng(0)
    curves = np.exp(-rng.uniform(0.5, 3, (101, 1)) * TIMES) + rng.normal(0, 0.01, (101, 8))
    curves[7] = np.nan

    def fit(curve, upper=2.0):
        return jb.curve_fit(lambda t, rate: jnp.exp(-rate * t), TIMES, curve, 1.0, upper=upper)

    found, expected = jb.solve_many(fit, curves, chunk_size=16), jax.vmap(fit)(curves)
    assert isinstance(found, jb.Fit)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
    for name in ("x", "fun", "stderr", "residual", "status", "active_bounds"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-8)
    tighter = jb.solve_many(lambda curve: fit(curve, 1.5), curves[:50], chunk_size=16)
    np.testing.assert_allclose(tighter.x, np.minimum(found.x[:50], 1.5), atol=1e-7)
    assert len(compilations) == 1


@pytest.mark.parametrize(("length", "chunk_size"), [(0, None), (1, None), (23, None), (23, 99)])
def test_any_length(length, chunk_size):
    results = jb.solve_many(summary, ROWS[:length], chunk_size=chunk_size)
    assert results["twice"].shape == (length, 3)
    check_summary(results, slice(length))


def test_pytrees_keys_and_foreign_byte_order():
    def solve(row):
        return row["y"][0] * row["n"].astype(float) + jax.random.normal(row["key"]), None, 1.5

    data = {"y": ROWS, "n": jnp.arange(23), "key": jax.random.split(jax.random.key(0), 23)}
    found = jb.solve_many(solve, {**data, "y": ROWS.astype(">f8")}, chunk_size=5)
    chex.assert_trees_all_close(found, jax.vmap(solve)(data), rtol=1e-14)


@pytest.mark.cpu
def test_each_device_compiles_once(compilations):
    found = jb.solve_many(jnp.cumsum, ROWS, chunk_size=2, devices=jax.local_devices())
    np.testing.assert_array_equal(found, ROWS.cumsum(axis=1))
    assert len(compilations) == len(jax.local_devices()) == 4


def test_a_chunk_is_under_way_for_every_core(monkeypatch):
    monkeypatch.setattr(stream.os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    together = threading.Barrier(3, timeout=30)
    check_summary(jb.solve_many(summary, Watched(lambda _: together.wait())))


def test_threads_use_the_callers_precision():
    with jax.enable_x64(False):
        assert jb.solve_many(summary, ROWS)["total"].dtype == np.float32


@pytest.mark.parametrize("store", ["memmap", "hdf5", "zarr"])
def test_from_a_file_into_a_file(store, tmp_path):
    with h5py.File(tmp_path / "file.h5", "w") as file:

        def create(name, shape):
            if store == "memmap":
                return np.memmap(tmp_path / name, float, "w+", shape=shape)
            if store == "hdf5":
                return file.create_dataset(name, shape, float)
            return zarr.create_array(tmp_path / name, shape=shape, chunks=shape, dtype=float)

        data = create("data", ROWS.shape)
        data[:] = ROWS
        out = {"total": create("total", (23,)), "twice": create("twice", (23, 3)), "status": None}
        results = jb.solve_many(summary, data, chunk_size=5, out=out)
        assert results["total"] is out["total"]
        check_summary(out)
        np.testing.assert_array_equal(results["status"], np.zeros(23))


def test_changes_to_a_copy_on_write_map_survive(tmp_path):
    np.save(tmp_path / "zeros.npy", np.zeros_like(ROWS))
    data = np.load(tmp_path / "zeros.npy", mmap_mode="c")
    data[:] = ROWS
    check_summary(jb.solve_many(summary, data, chunk_size=5))


def test_an_error_keeps_the_finished_chunks():
    def fail(start):
        if start == 10:
            raise OSError("bad sector")

    with pytest.raises(OSError, match="bad sector") as caught:
        jb.solve_many(summary, Watched(fail), chunk_size=5)
    error = caught.value
    assert error.finished[0] == slice(0, 10)
    assert "0:10" in error.__notes__[0]
    for rows in error.finished:
        check_summary(error.results, rows)
    assert np.isnan(error.results["total"][10:15]).all()
    assert np.all(error.results["status"][10:15] == jb.Status.RUNNING)


@pytest.mark.usefixtures("keyboard")
def test_an_interrupt_keeps_the_finished_chunks():
    def interrupt(start):
        if start == 10:
            _thread.interrupt_main()

    with pytest.raises(KeyboardInterrupt) as caught:
        jb.solve_many(summary, Watched(interrupt), chunk_size=5)
    (rows,) = caught.value.finished
    assert rows.start == 0
    assert rows.stop >= 15
    check_summary(caught.value.results, rows)


@pytest.mark.parametrize(
    ("progress", "terminal", "quiet", "shown"),
    [
        (None, True, 0, True),
        (None, True, 600, False),
        (None, False, 0, False),
        (True, False, 600, True),
        (False, True, 0, False),
    ],
)
def test_progress_shows_on_long_work_in_a_terminal(progress, terminal, quiet, shown, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(monitor, "_QUIET_SECONDS", quiet)
    jb.solve_many(summary, ROWS, chunk_size=5, progress=progress)
    assert ("100%" in screen.getvalue()) == shown


@pytest.mark.parametrize(
    ("data", "options", "error", "match"),
    [
        ({"a": ROWS, "b": ROWS[1:]}, {}, ValueError, r"data\['a'\] has 23, data\['b'\] has 22"),
        ((ROWS, 2.0), {}, ValueError, r"data\[1\] must be an array with a row"),
        ({}, {}, ValueError, "no arrays"),
        (np.array(["a"]), {}, TypeError, "must hold numbers"),
        (np.ma.masked_less(ROWS, 1), {}, ValueError, "masked array"),
        (ROWS, {"chunk_size": 0}, ValueError, "chunk_size"),
        (ROWS, {"chunk_size": 1e3}, TypeError, "chunk_size"),
        (ROWS, {"devices": "cpu"}, TypeError, "devices"),
        (ROWS, {"devices": []}, ValueError, "devices"),
        (ROWS, {"progress": "yes"}, TypeError, "progress"),
        (ROWS, {"resume": "yes"}, TypeError, "resume"),
        (ROWS, {"resume": True}, ValueError, "resume needs out"),
        (ROWS, {"resume": True, "out": (None,)}, ValueError, r"out\[0\] is None"),
        (ROWS, {"out": np.zeros(23)}, ValueError, "structure"),
        (ROWS, {"out": (np.zeros(22),)}, ValueError, r"out\[0\] has shape \(22,\)"),
        (ROWS, {"out": (np.zeros(23, int),)}, TypeError, "holds int"),
        (ROWS, {"out": (np.broadcast_to(0.0, 23),)}, ValueError, "read-only"),
        (ROWS, {"out": ([],)}, TypeError, "written in place"),
    ],
)
def test_bad_input_is_named(data, options, error, match):
    with pytest.raises(error, match=match):
        jb.solve_many(lambda row: (row.sum(),), data, **options)


def test_a_mesh_that_is_set_does_not_matter():
    with jax.set_mesh(jax.make_mesh((min(jax.device_count(), 4),), ("rows",))):
        sharded = jax.device_put(ROWS[:20], jax.P("rows"))
        check_summary(jb.solve_many(summary, sharded, chunk_size=7), slice(20))


def test_tracing_is_refused():
    with pytest.raises(TypeError, match=r"use jax\.vmap"):
        jax.vmap(lambda rows: jb.solve_many(summary, rows))(ROWS[None])
    with pytest.raises(TypeError, match=r"use jax\.vmap"):
        jax.jit(lambda: jb.solve_many(summary, ROWS))()
    with pytest.raises(TypeError, match=r"use jax\.vmap"):
        jax.grad(lambda weight: jb.solve_many(lambda row: weight * row, ROWS).sum())(1.0)
