"""`solve_many` on Dask arrays, in this process and on a cluster that the test starts."""

import os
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


def test_no_rows():
    assert jb.solve_many(jnp.cumsum, dask.array.zeros((0, 3))).compute().shape == (0, 3)


def test_what_dask_cannot_honour_is_refused():
    data, lock = dask.array.from_array(ROWS), threading.Lock()
    for name, value in {"out": ROWS, "devices": jax.devices(), "progress": True}.items():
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
