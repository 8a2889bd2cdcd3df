"""From a stored cube of decay curves to labelled maps, with xarray, Zarr and Dask.

Needs `pip install ".[dask]" xarray zarr`. The cube is read, fitted and written a block at a
time. To use a cluster, create a `dask.distributed.Client` first; nothing else changes.
"""

import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import xarray as xr

import jaxbound as jb

MAPS = ["height", "lifetime", "lifetime_stderr", "status"]


def store_cube(path):
    """A stand-in for an instrument's output. Returns the true lifetimes."""
    axes = {"y": np.linspace(-1, 1, 30), "x": np.linspace(-1, 1, 40), "time": np.linspace(0, 8, 24)}
    grid = xr.Dataset(coords=axes)
    lifetime = 1 + 2 * np.exp(-3 * (grid.y**2 + grid.x**2))
    signal = (100 * np.exp(-grid.time / lifetime)).transpose("y", "x", "time")
    signal += np.random.default_rng(0).normal(0, 1, signal.shape)
    signal.chunk(y=8).to_dataset(name="signal").to_zarr(path, consolidated=False)
    return lifetime


def decay(time, height, lifetime):
    return height * jnp.exp(-time / lifetime)


def main():
    with tempfile.TemporaryDirectory() as folder:
        cube, result = Path(folder, "cube.zarr"), Path(folder, "maps.zarr")
        truth = store_cube(cube)
        signal = xr.open_zarr(cube, consolidated=False).signal
        start = {"height": 50.0, "lifetime": 1.0}
        fit = jb.curve_fit(decay, signal.time, signal, start, lower=0.01)  # Nothing is read yet.
        fit.to_xarray()[MAPS].to_zarr(result, consolidated=False)
        maps = xr.open_zarr(result, consolidated=False).load()
    print(maps)
    assert (maps.status == jb.Status.CONVERGED).all()
    assert 0.8 < ((maps.lifetime - truth) / maps.lifetime_stderr).std() < 1.2


if __name__ == "__main__":
    main()
