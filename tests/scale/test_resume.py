"""What `out` holds after `solve_many` is killed, and `resume`."""

import os
import subprocess
import sys
from pathlib import Path

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
import zarr

import jaxbound as jb
from jaxbound._scale import chunks

ROWS = np.arange(69.0).reshape(23, 3)
TRUTH = {"twice": 2 * ROWS, "status": np.arange(23) % 2 * 2, "is_large": ROWS[:, 0] > 10}
STORES = "memmap", "hdf5", "zarr"


def solve(row):
    return {"twice": 2 * row, "status": jnp.int32(row[0] % 2 * 2), "is_large": row[0] > 10}


def assert_complete(out, rows=slice(None)):
    for name, truth in TRUTH.items():
        np.testing.assert_array_equal(out[name][:][rows], truth[rows], err_msg=name)


def open_out(folder, store, new):
    if store == "hdf5":
        file = h5py.File(folder / "out.h5", "w" if new else "r+")
        return {name: file.require_dataset(name, a.shape, a.dtype) for name, a in TRUTH.items()}
    make, mode = (zarr.open_array, "a") if store == "zarr" else (np.memmap, "w+" if new else "r+")
    return {
        name: make(folder / f"{name}.{store}", mode=mode, shape=a.shape, dtype=a.dtype)
        for name, a in TRUTH.items()
    }


class Filmed:
    """An array that adds a copy of all `arrays` to `film` after each number that it is given."""

    def __init__(self, name, arrays, film):
        self.array, self.arrays, self.film = arrays[name], arrays, film
        self.shape, self.dtype = self.array.shape, self.array.dtype

    def __getitem__(self, rows):
        return self.array[rows]

    def __setitem__(self, rows, values):
        for index in np.ndindex(values.shape):
            self.array[rows][index] = values[index]
            self.film.append({name: array.copy() for name, array in self.arrays.items()})


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("is_named", [True, False])
def test_a_kill_after_any_write_loses_nothing(is_named, resume):
    def run(out, resume):
        form = dict if is_named else lambda named: tuple(named.values())
        jb.solve_many(
            lambda row: form(solve(row)), ROWS[2:6], chunk_size=2, out=form(out), resume=resume
        )

    truth = {name: array[2:6] for name, array in TRUTH.items()}
    arrays, film = {name: np.zeros_like(array) for name, array in truth.items()}, []
    run({name: Filmed(name, arrays, film) for name in arrays}, resume)
    assert len(film) == 2 * sum(array.size for array in truth.values())
    for out in film:
        is_untouched = ~out["twice"].any(axis=1) & (out["status"] == 0)
        has_ended = (out["status"] != jb.Status.RUNNING) & ~is_untouched
        np.testing.assert_array_equal(out["twice"][has_ended], truth["twice"][has_ended])
        run(out, resume=True)
        np.testing.assert_equal(out, truth)


CHILD = """
import signal, threading
from concurrent.futures import ThreadPoolExecutor
from test_resume import *

outs = {store: open_out(Path(sys.argv[1]), store, new=True) for store in STORES}
os.sched_getaffinity = lambda _: {0}  # A thread for each store, which waits at its third chunk.
waiting = threading.Barrier(len(STORES), lambda: os.kill(os.getpid(), signal.SIGKILL))

class Data:
    shape, dtype = ROWS.shape, ROWS.dtype
    def __getitem__(self, rows):
        if rows.start >= 10:
            waiting.wait()
        return ROWS[rows]

def run(out):
    jb.solve_many(solve, Data(), chunk_size=5, out=out)

list(ThreadPoolExecutor(len(STORES)).map(run, outs.values()))
"""


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("killed")
    command = [sys.executable, "-c", CHILD, str(folder)]
    assert subprocess.run(command, cwd=Path(__file__).parent, timeout=300).returncode == -9
    return folder


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize("store", STORES)
def test_a_killed_process_leaves_marked_rows_to_resume(killed, store):
    out = open_out(killed, store, new=False)
    assert_complete(out, slice(10))
    assert np.all(out["status"][10:] == jb.Status.RUNNING)
    assert np.isnan(out["twice"][10:]).all()
    changed = np.concatenate([-ROWS[:10], ROWS[10:]])  # To show if a finished row is solved again.
    jb.solve_many(solve, changed, chunk_size=5, out=out, resume=True)
    assert_complete(out)


@pytest.mark.parametrize("store", STORES)
def test_only_the_unfinished_rows_are_solved(store, tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "_MOST_ROWS_AND_BYTES_ON_CPU", (8, 2**20))
    out = open_out(tmp_path, store, new=True)
    status = np.resize([status for status in jb.Status if status != jb.Status.RUNNING], 23)
    left = np.isin(np.arange(23), [1, 3, 4, 7, 8, 9, 10, 22])
    out["status"][:], out["twice"][:] = np.where(left, jb.Status.RUNNING, status), -1
    for _ in range(2):
        jb.solve_many(solve, ROWS, chunk_size=3, out=out, resume=True)
        assert_complete(out, left)
        np.testing.assert_array_equal(out["status"][:][~left], status[~left])
        assert np.all(out["twice"][:][~left] == -1)


def test_an_error_on_resuming_reports_all_finished_rows_and_can_be_resumed():
    out = {name: array.copy() for name, array in TRUTH.items()}
    out["status"][[3, 5, 6, 20]] = jb.Status.RUNNING
    data = np.ma.masked_equal(ROWS, ROWS[5, 0])
    with pytest.raises(ValueError, match="masked") as caught:
        jb.solve_many(solve, data, chunk_size=4, out=out, resume=True)
    assert caught.value.finished == [slice(0, 3), slice(4, 5), slice(7, 20), slice(21, 23)]
    assert_complete(jb.solve_many(solve, ROWS, out=caught.value.results, resume=True))


def test_a_whole_fit_resumes():
    def fit(row):
        return jb.curve_fit(lambda t, slope: slope * t, np.arange(3.0), row, 1.0)

    out = jb.solve_many(fit, ROWS, chunk_size=4)
    out.x[:], out.status[5:11] = -1, jb.Status.RUNNING
    assert jb.solve_many(fit, ROWS, chunk_size=4, out=out, resume=True).success.all()
    np.testing.assert_allclose(out.x[5:11], ROWS[5:11] @ [0, 1, 2] / 5)
    assert np.sum(out.x == -1) == 17


def test_results_may_overwrite_what_solve_closes_over():
    out = ROWS.copy()
    jb.solve_many(lambda row: 2 * jnp.asarray(out)[row], np.arange(23), chunk_size=5, out=out)
    np.testing.assert_array_equal(out, 2 * ROWS)


@pytest.mark.parametrize("store", [*STORES, "view", "xarray"])
def test_results_may_overwrite_the_data(store, tmp_path):
    if store in STORES:
        out = open_out(tmp_path, store, new=True)["twice"]
        out[:] = ROWS
        data = open_out(tmp_path, store, new=False)["twice"]
    else:
        out = ROWS.copy()
        data = out[:] if store == "view" else xarray.DataArray(out)
    jb.solve_many(lambda row: 2 * row, data, chunk_size=5, out=out)
    np.testing.assert_array_equal(out[:], 2 * ROWS)
    with pytest.raises(ValueError, match="overwrites"):
        jb.solve_many(lambda row: 2 * row, data, out=out, resume=True)
