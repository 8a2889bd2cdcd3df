"""Fit a stretched exponential at every voxel of a real diffusion MRI scan. Needs `dipy`, `xarray`.

The signal falls with the diffusion weighting b as S₀ exp(−(b D)^α), where D depends on the
direction. Free water has α = 1, and tissue with many rates of diffusion has less, so α ≤ 1 is a
physical bound. The strongest weightings sink to the noise floor, so the likelihood is Rician.
The intervals allow for that noise alone. The reduced χ² is near 2, so the model misses some too.

The data are `small_101D`, 6 × 10 × 10 voxels of a brain with 102 measurements each, which ship
inside DIPY (https://dipy.org, © the DIPY developers, BSD licence).
"""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from dipy.data import get_fnames
from dipy.io.image import load_nifti

import jaxbound as jb
from jaxbound import plot


def stretched_exponential(scheme, signal, diffusivity, alpha, anisotropy):
    """`diffusivity` is the geometric mean over all directions."""
    b, (x, y, z) = scheme["b"], scheme["direction"].T
    harmonics = jnp.stack([x * y, y * z, z * x, x**2 - y**2, 3 * z**2 - 1], axis=1)
    along = diffusivity * jnp.exp(harmonics @ anisotropy)
    return signal * jnp.exp(-((b * along) ** alpha))


def load():
    scan_file, b_file, direction_file = get_fnames(name="small_101D")
    values, _, millimetres = load_nifti(scan_file, return_voxsize=True)  # Unsigned integers.
    axes = zip("xyz", values.shape, millimetres, strict=False)
    coords = {name: (name, size * np.arange(count), {"units": "mm"}) for name, count, size in axes}
    scheme = {
        "b": xr.DataArray(np.loadtxt(b_file), dims="measurement"),
        "direction": xr.DataArray(np.loadtxt(direction_file).T, dims=("measurement", "axis")),
    }
    return scheme, xr.DataArray(values, coords, dims=("x", "y", "z", "measurement"))


def noise_of(scan):
    """This crop has no air to measure it in, but most of its principal components are noise."""
    voxels = scan.values.reshape(-1, scan.sizes["measurement"]).astype(float)
    return np.median(np.linalg.svd(voxels, compute_uv=False)) / np.sqrt(len(voxels))


def main():
    scheme, scan = load()
    unweighted = scan.isel(measurement=0)
    # The crop lies inside the brain, so the mask need only leave out the fluid, which is bright.
    brain = unweighted < 1.5 * unweighted.median()

    start = {"diffusivity": 1e-3, "alpha": 0.8, "anisotropy": np.zeros(5)}
    fit = jb.curve_fit(
        stretched_exponential,
        scheme,
        scan,
        start | {"signal": jb.per_curve(unweighted)},
        lower={"signal": 0, "diffusivity": 1e-5, "alpha": 0.1},
        upper={"diffusivity": 4e-3, "alpha": 1},
        where=brain,
        loss="rician",
        sigma=noise_of(scan),
        intervals=0.95,
    )
    print(fit.report())

    maps = fit.to_xarray()
    maps.to_netcdf("diffusion_mri.nc", engine="scipy")
    stretched = int((maps["alpha_high"] < 1).sum())
    print(f"\nThe interval of α excludes 1 in {stretched} of {int(brain.sum())} voxels.")

    shown = ["signal", "diffusivity", "alpha"]
    for of, path in {"x": "diffusion_mri.png", "interval": "diffusion_mri_intervals.png"}.items():
        plot.parameter_maps(fit, of=of, only=shown)[0].figure.savefig(path, dpi=110)
    print("Saved diffusion_mri.nc, diffusion_mri.png and diffusion_mri_intervals.png")

    assert (maps["success"] == brain).all()
    assert 4e-4 < maps["diffusivity"].median() < 1.2e-3, "brain tissue is near 7e-4 mm²/s"
    assert (maps["alpha_low"] < maps["alpha"]).sum() == brain.sum()


if __name__ == "__main__":
    main()
