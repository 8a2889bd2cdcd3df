"""NVIDIA's assembler accepts the kernels. It comes with the extra `ptxas`, and needs no GPU."""

from importlib.metadata import distributions

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DECAY_START, DECAY_TIMES, decay, decay_counts
from ptxas import assemble, ptx_of

import jaxbound as jb
from jaxbound._api.methods import METHODS

pytestmark = pytest.mark.skipif(
    not any(distributions(name="nvidia-cuda-nvcc")), reason="the extra ptxas is not installed"
)


# Each method has the precision in which `test_engines.py` does not run it on a GPU's threads.
@pytest.mark.parametrize(
    ("method", "capability", "dtype"),
    [(name, *[(90, "float64"), (75, "float32")][place % 2]) for place, name in enumerate(METHODS)],
)
def test_a_method_assembles(method, capability, dtype):
    options = {"method": method, "lower": 0 if METHODS[method].takes_bounds else None}
    if METHODS[method].takes_rows:
        options["constraints"] = jb.LinearConstraint([[1, 0, 1]], upper=250)

    def fit(ydata):
        return jb.curve_fit(decay, DECAY_TIMES, ydata, DECAY_START.astype(dtype), **options)

    codes = ptx_of(fit, decay_counts(5).astype(dtype), capability=capability)
    assert b"vote.sync.ballot" in codes[0]
    for code in codes:
        assert f".target sm_{capability}".encode() in code
        assert assemble(code, capability).registers > 0


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_what_a_cpu_takes_from_the_c_library_assembles(dtype):
    def solve(phase):
        start = jnp.ones((), dtype)
        return jb.least_squares(lambda x: jnp.sin(x) - jnp.cos(x % phase), start).x

    (code,) = ptx_of(jax.vmap(solve), np.ones(5, dtype), capability=75)
    assert b"two_over_pi" in code
    assert assemble(code, 75).registers > 0


def test_a_fit_of_a_spot_all_but_fits_the_registers():
    def spot(pixels, p):
        square = (pixels[0] - p[1]) ** 2 + (pixels[1] - p[2]) ** 2
        return p[0] * jnp.exp(-square / (2 * p[3] ** 2)) + p[4]

    def fit(ydata):
        pixels = np.mgrid[:7.0, :7.0].reshape(2, 49)
        return jb.curve_fit(spot, pixels, ydata, np.ones(5, np.float32), lower=0, upper=1000)

    with jax.enable_x64(False):
        solve = ptx_of(fit, np.ones((5, 49), np.float32), capability=90)[0]
    assert assemble(solve, 90).spilled <= 128
