"""`solve_many` on Dask arrays, in this process and on a cluster that the test starts."""

import importlib
import os
import sys
import threading
import time

import dask
import dask.array
import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
import xarray
from distributed import Client, LocalCluster, as_completed, futures_of

import jaxbound as jb

ROWS = np.arange(69.0).reshape(23, 3)


def test_results_are_lazy_and_each_block_is_solved_once(capsys):
    reads = []

    def load(block):
        reads.append(len(block))
        return block

    def solve(row):
        jax.debug.callback(lambda _: print("solved"), 0)
        return {"total": row["a"].sum() + row["b"], "empty": jnp.zeros(0), "same": row["a"]}

    blocks = dask.array.from_array(ROWS, chunks=((10, 0, 4, 9), (2, 1)))
    data = {"a": blocks.map_blocks(load, meta=ROWS[:0]), "b": jnp.arange(23.0)}
    lazy = jb.solve_many(solve, data)
    assert not reads
    assert lazy["total"].chunks == ((10, 0, 4, 9),)
    (results,) = dask.compute(lazy)
    np.testing.assert_array_equal(results["total"], ROWS.sum(axis=1) + np.arange(23))
    np.testing.assert_array_equal(results["same"], ROWS)
    assert results["empty"].shape == (23, 0)
    assert capsys.readouterr().out.count("solved") == 3


def test_a_job_keeps_the_values_and_precision_of_its_call():
    labelled = xarray.DataArray(ROWS).chunk(5)
    weight = [2.0]
    with jax.enable_x64(False):
        lazy = jb.solve_many(lambda row: weight[0] * row, labelled, chunk_size=8)
    weight[0] = 3.0
    assert lazy.chunks[0] == (8, 8, 7)
    assert lazy.dtype == lazy.compute().dtype == np.float32
    np.testing.assert_array_equal(lazy, 2 * ROWS)


@pytest.mark.parametrize("finish", [dask.compute, dask.persist])
def test_whole_results_can_be_computed_and_persisted(finish):
    found = jb.multistart(
        lambda t, p: p * t, ROWS[0], ROWS[1], 1.0, starts=2, solver=jb.curve_fit, history=2
    )
    plain = jb.Result(**{name: getattr(found.best, name) for name in jb.Result.__annotations__})
    lazy = jb.solve_many(lambda _: (found, plain), dask.array.ones(3))
    (results,) = finish(lazy)
    assert [type(one) for one in (*results, results[0].best)] == [type(found), jb.Result, jb.Fit]
    assert jax.tree.structure(results) == jax.tree.structure((found, plain))
    for rows, row in zip(jax.tree.leaves(results), jax.tree.leaves((found, plain)), strict=True):
        np.testing.assert_array_equal(np.asarray(rows)[2], row)


MODULES = {
    "lab_config": "RATE = 1.0\ndef scaled(row): return RATE * row",
    "lab_models": """
import dataclasses, threading, jax, lab_config
from lab_config import scaled
RATE, LOCK, MISSING = 1.0, threading.Lock(), object()
def plain(row): return RATE * row
def through_a_helper(row): return scaled(row)
def through_a_module(row): return lab_config.RATE * row
def through_both(row): return lab_config.scaled(row)
def recursive(row, depth=2): return recursive(row, depth - 1) if depth else RATE * row
def locked(row):
    with LOCK: return RATE * row
@jax.jit
def jitted(row): return RATE * row
@jax.vmap
def decorated(number): return RATE * number
@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Pair:
    row: jax.Array
    def is_missing(self, value): return value is MISSING
def with_a_class(row):
    return RATE * jax.jit(lambda pair: pair.row)(Pair(row)) * Pair(row).is_missing(MISSING)
""",
}


def test_importable_functions_keep_the_globals_of_the_call(tmp_path, monkeypatch):
    for name, source in MODULES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    config, models = map(importlib.import_module, MODULES)
    config.RATE = models.RATE = 3.0
    names = "plain through_a_helper through_a_module through_both recursive locked jitted decorated"
    solves = {name: getattr(models, name) for name in [*names.split(), "with_a_class"]}
    solves["closure"] = lambda row: models.plain(row)
    data = dask.array.from_array(ROWS)
    lazy = {name: jb.solve_many(solve, data) for name, solve in solves.items()}
    for name in MODULES:  # As on a worker, which imports them afresh.
        del sys.modules[name]
    for name, rows in dask.compute(lazy)[0].items():
        np.testing.assert_array_equal(rows, 3 * ROWS, err_msg=name)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jax_default_prng_impl", "rbg"),
        ("jax_threefry_partitionable", False),
        ("jax_random_seed_offset", 5),
        ("jax_high_dynamic_range_gumbel", True),
        ("jax_numpy_rank_promotion", "allow"),
    ],
)
def test_a_job_keeps_the_settings_of_its_call(name, value):
    def solve(seed):
        noise = jax.random.gumbel(jax.random.key(seed), (2,))
        return noise + jnp.zeros((1, 2)) if "rank" in name else noise

    before = getattr(jax.config, name)
    jax.config.update(name, value)
    try:
        lazy = jb.solve_many(solve, dask.array.arange(3))
        expected = jax.vmap(solve)(np.arange(3))
    finally:
        jax.config.update(name, before)
    np.testing.assert_allclose(lazy.compute(), expected, rtol=1e-12)
    assert getattr(jax.config, name) == before


def test_no_rows():
    assert jb.solve_many(jnp.cumsum, dask.array.zeros((0, 3))).compute().shape == (0, 3)


def test_what_dask_cannot_honour_is_refused():
    data, lock = dask.array.from_array(ROWS), threading.Lock()
    for name, value in {
        "out": ROWS,
        "devices": jax.devices(),
        "progress": True,
        "resume": True,
    }.items():
        with pytest.raises(ValueError, match=f"{name} cannot be"):
            jb.solve_many(jnp.sum, data, **{name: value})
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        jb.solve_many(jnp.sum, data[data[:, 0] > 5])
    with pytest.raises(TypeError, match="picklable"):
        jb.solve_many(lambda row: lock and row, data)


def test_a_cluster_that_loses_a_worker_gives_the_results_of_vmap(tmp_path):
    times = jnp.linspace(0, 2, 8)
    rng = np.random.default_rng(0)
    curves = np.exp(-rng.uniform(0.5, 3, (101, 1)) * np.asarray(times)[None])
    curves += rng.normal(0, 0.01, curves.shape)
    log, release = tmp_path / "compilations", tmp_path / "release"

    def fit(curve):
        return jb.curve_fit(lambda t, rate: jnp.exp(-rate * t), times, curve, 1.0, upper=2.0)

    def log_compilations():
        def listen(event, duration, fun_name="", **_):
            if event.endswith("backend_compile_duration") and "solve_chunk" in fun_name:
                with log.open("a") as file:
                    print(os.getpid(), file=file)

        jax.monitoring.register_event_duration_secs_listener(listen)
        return jax.enable_x64.value

    def hold_back(block, block_id=None):
        """The later blocks wait for the kill, so that it comes in mid-run."""
        while block_id[0] >= 4 and not release.exists():
            time.sleep(0.02)
        return block

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=8,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(tmp_path),
        silence_logs=50,
        env={"JAX_ENABLE_X64": "0"},
    )
    with cluster, Client(cluster) as client:
        assert not any(client.run(log_compilations).values())
        data = dask.array.from_array(curves, chunks=(12, 8)).map_blocks(hold_back, meta=curves[:0])
        lazy = jb.solve_many(fit, data)
        x, status = client.persist([lazy.x, lazy.status])
        try:
            done = next(as_completed(futures_of(x), timeout=300))
            (address,) = client.who_has(done)[done.key]
            (victim,) = [one for one in cluster.workers.values() if one.worker_address == address]
            assert not all(future.done() for future in futures_of(x))
            psutil.Process(victim.pid).kill()
        finally:
            release.touch()
        x, status = dask.compute(x, status)
    expected = jax.vmap(fit)(curves)
    assert x.dtype == np.float64
    np.testing.assert_allclose(x, expected.x, rtol=1e-10)
    np.testing.assert_array_equal(status, expected.status)
    processes = log.read_text().split()
    assert len(processes) == len(set(processes)) > 0
