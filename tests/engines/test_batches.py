"""A problem's answer does not depend on its neighbours, or on how the batch was made."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import DECAY_BOX, DECAY_START, DECAY_TIMES, decay, decay_counts

import jaxbound as jb

# More problems than the pool has lanes, so that lanes are refilled.
IMAGE = decay_counts(17, 19)
SIGMA = np.linspace(1, 2, 17 * 12).reshape(17, 1, 12)
MASK = np.random.default_rng(0).random((19, 12)) > 0.1


@jax.jit
def fit(ydata, sigma, mask, warm_start=None):
    options = {"sigma": sigma, "mask": mask, "warm_start": warm_start, "history": 2}
    return jb.curve_fit(decay, DECAY_TIMES, ydata, DECAY_START, **DECAY_BOX, **options)


@pytest.fixture(scope="module", autouse=True, params=[None, 96], ids=["in turn", "pooled"])
def lanes(request):
    with jb.pool_width(request.param):
        yield


@pytest.fixture(scope="module")
def fits(lanes):
    return jax.device_get(fit(IMAGE, SIGMA, MASK))


def test_an_image_agrees_with_single_fits(fits):
    assert fits.success.all()
    assert fits.nfev.min() < fits.nfev.max()
    for row, column in np.ndindex(17, 19):
        single = jax.device_get(fit(IMAGE[row, column], SIGMA[row, 0], MASK[column]))
        assert_allclose(fits.x[row, column], single.x, rtol=1e-6)
        assert_allclose(fits.cov[row, column], single.cov, rtol=1e-5)
        assert_allclose(fits.residual[row, column], single.residual, atol=1e-4)
        assert_allclose(fits.history.x[row, column], single.history.x, rtol=1e-8)
        assert fits.dof[row, column] == single.dof


def test_bad_voxels_change_no_other(fits):
    image, sigma, mask = IMAGE.copy(), SIGMA.copy(), MASK.copy()
    expected = np.zeros((17, 19), int)
    image[0, 0], expected[0, 0] = np.nan, jb.Status.NON_FINITE
    image[16, 18], expected[16, 18] = np.inf, jb.Status.NON_FINITE
    sigma[3], expected[3] = 0, jb.Status.INVALID_INPUT
    mask[5], expected[:, 5] = False, jb.Status.INVALID_INPUT
    damaged, good = jax.device_get(fit(image, sigma, mask)), expected == 0
    assert_array_equal(damaged.status, expected)
    assert np.isnan(damaged.x[~good]).all()
    assert np.isnan(damaged.stderr[~good]).all()
    assert_allclose(damaged.x[good], fits.x[good], rtol=1e-12)
    assert_array_equal(damaged.nfev[good], fits.nfev[good])


def test_a_batch_takes_a_warm_start_of_its_own_shape(fits):
    assert fit.eval_shape(IMAGE, SIGMA, MASK, warm_start=fits).x.shape == (17, 19, 3)
    with pytest.raises(ValueError, match=r"warm_start has batch shape \(17, 19\)"):
        fit(IMAGE[:2], SIGMA[:2], MASK, warm_start=fits)


def test_nested_vmaps_over_different_operands_share_one_solve():
    def project(target, upper, max_iter):
        def distance(x):
            return jnp.sum(jnp.cosh(x - target))

        return jb.minimize(distance, np.zeros(2), upper=upper, max_iter=max_iter, method="bfgs")

    targets = np.random.default_rng(0).uniform(1, 3, (2, 70))
    uppers, limits = np.array([9, 2, 0.5, 9]), np.array([99, 99, 99, 1])
    nested = jax.vmap(jax.vmap(project, (1, None, None)), (None, 0, 0))
    result = jax.device_get(nested(targets, uppers, limits))
    assert result.success[:3].all()
    assert_allclose(result.x[:3], np.minimum(targets.T, uppers[:3, None, None]), atol=1e-6)
    assert_array_equal(result.status[3], jb.Status.MAX_ITER)
    assert str(jax.make_jaxpr(nested)(targets, uppers, limits)).count("jaxbound_solve") == 1
