"""Complex data, curves that are left out, and input with two plausible readings."""

from datetime import UTC, datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxbound as jb

TIMES, OMEGA = np.linspace(0, 3, 8), np.logspace(1, 6, 20)
START = [10, 100, 1e-6]


def decay(t, p):
    return p[0] * jnp.exp(-p[1] * t)


def circuit(omega, p):
    return p[0] + p[1] / (1 + 1j * omega * p[1] * p[2])


def noisy_decays(*batch):
    return np.random.default_rng(0).normal(2 * np.exp(-TIMES), 0.05, (*batch, TIMES.size))


def impedances(*batch):
    noise = np.random.default_rng(0).normal(size=(2, *batch, OMEGA.size))
    return np.asarray(
        circuit(OMEGA[(None,) * len(batch)], [20, 250, 3e-6]) + noise[0] + 1j * noise[1]
    )


def fit_of_parts(y, sigma, used=slice(None)):
    def parts(z):
        return np.concatenate([z.real[used], z.imag[used]])

    def model(_, *p):
        return parts(circuit(OMEGA, p))

    return scipy.optimize.curve_fit(
        model, None, parts(y), START, parts(sigma), xtol=1e-14, ftol=1e-14
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_complex_point_counts_as_two(dtype):
    y, sigma, used = impedances(3), np.linspace(1, 2, OMEGA.size), np.arange(OMEGA.size) != 4
    fits = jb.curve_fit(circuit, OMEGA, y, np.array(START, dtype), sigma=sigma, mask=used, lower=0)
    x, cov = fit_of_parts(y[1], sigma * (1 + 1j), used)
    assert np.all(fits.success)
    assert_array_equal(fits.dof, 2 * 19 - 3)
    assert_allclose(fits.x[1], x, rtol=1e-4)
    assert_allclose(fits.stderr[1], np.sqrt(np.diag(cov)), rtol=1e-3)
    assert_allclose(fits.residual[1], used * (circuit(OMEGA, x) - y[1]) / sigma, atol=1e-2)


def test_complex_data_by_every_route():
    y, sigma = impedances(), np.full(OMEGA.size, 1 + 3j)
    x, _ = fit_of_parts(y, sigma)
    jacobian = jax.jacfwd(circuit, 1)
    for model, jac in (circuit, jacobian), (jb.black_box(circuit), None):
        assert_allclose(jb.curve_fit(model, OMEGA, y, START, sigma=sigma, jac=jac).x, x, rtol=1e-5)
    result = jb.least_squares(lambda p: circuit(OMEGA, p) - y, START)
    assert_allclose(result.x, fit_of_parts(y, np.full(OMEGA.size, 1 + 1j))[0], rtol=1e-6)

    def resistance(shift):
        return jb.curve_fit(circuit, OMEGA, y + shift, START).x[0]

    assert_allclose(jax.grad(resistance)(0.0), 1)


def test_a_complex_model_needs_complex_data_and_the_reverse():
    with pytest.raises(TypeError, match="complex"):
        jb.curve_fit(circuit, OMEGA, impedances().real, START)
    with pytest.raises(TypeError, match="model returns real"):
        jb.curve_fit(decay, TIMES, noisy_decays() + 0j, [1, 1])


@pytest.mark.parametrize("method", ["lm", "bobyqa"])
def test_curves_left_out_are_never_evaluated_and_change_no_other(method):
    cube, region = noisy_decays(2, 3), np.array([[True, False, True], [False, True, True]])
    whole = jb.curve_fit(decay, TIMES, cube, [1, 1], method=method)
    cube[0, 1] = np.nan
    fits = jb.curve_fit(decay, TIMES, cube, [1, 1], where=region, method=method)
    assert_array_equal(fits.status, np.where(region, jb.Status.CONVERGED, jb.Status.SKIPPED))
    assert_allclose(fits.x[region], whole.x[region], rtol=1e-6)
    assert not fits.nfev[~region].any()
    assert all(np.isnan(one[~region]).all() for one in (fits.x, fits.stderr, fits.residual))
    assert "where=" in fits.message


def test_curves_left_out_have_no_share_in_a_gradient():
    curves, chosen = noisy_decays(3), np.array([True, False, True])
    curves[1] = np.nan

    def total(scale, chosen):
        heights = jb.curve_fit(decay, TIMES, curves + scale, [1, 1], where=chosen).x[:, 0]
        return jnp.sum(heights, where=chosen)

    slope = jax.jit(jax.grad(total))(0.0, chosen)
    assert_allclose(slope, (total(1e-4, chosen) - total(-1e-4, chosen)) / 2e-4, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"where": np.ones((2, 3, 8), bool)}, ValueError, "use mask="),
        ({"where": np.ones(3, bool)}, ValueError, "entry for each curve"),
        ({"where": np.ones((2, 3))}, TypeError, "True for the curves"),
        ({"mask": np.ones((2, 3), bool)}, ValueError, "use where="),
    ],
)
def test_mask_and_where_point_to_each_other(options, error, words):
    with pytest.raises(error, match=words):
        jb.curve_fit(decay, TIMES, noisy_decays(2, 3), [1, 1], **options)


def test_a_mask_in_the_shape_of_the_batch_is_questioned():
    cube, mask = noisy_decays(8, 8), np.tri(8, k=3, dtype=bool)
    with pytest.warns(UserWarning, match=r"where=.*mask\[None\]") as said:
        doubtful = jb.curve_fit(decay, TIMES, cube, [1, 1], mask=mask)
    assert said[0].filename == __file__
    assert_array_equal(doubtful.x, jb.curve_fit(decay, TIMES, cube, [1, 1], mask=mask[None]).x)


def test_a_square_sigma_under_jit_is_questioned():
    def fit(sigma):
        return jb.curve_fit(decay, TIMES, noisy_decays(), [1, 1], sigma=sigma)

    with pytest.warns(UserWarning, match="covariance"):
        jax.eval_shape(fit, np.eye(8))


def test_an_infinite_sigma_leaves_its_point_out():
    y, used = noisy_decays(), np.arange(8) % 3 > 0
    y[0] = np.nan
    fit = jb.curve_fit(decay, TIMES, y, [1, 1], sigma=np.where(used, 1, np.inf))
    _, cov = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), TIMES[used], y[used])
    assert fit.dof == 3
    assert_allclose(fit.cov, cov, rtol=1e-4)


def test_the_repr_tells_a_pooled_fit_from_a_batch():
    curves = noisy_decays(3)
    assert "1 fit of 3 × 8 points" in repr(
        jb.curve_fit(decay, np.tile(TIMES, (3, 1)), curves, [1, 1])
    )
    assert "3 fits of 8 points" in repr(jb.curve_fit(decay, TIMES, curves, [1, 1]))


def test_numpy_inside_a_model_is_named():
    with pytest.raises(jax.errors.TracerArrayConversionError) as raised:
        jb.curve_fit(lambda t, p: np.exp(-p[0] * t), TIMES, noisy_decays(), [1])
    assert all(word in str(raised.value) for word in ("jax.numpy", "black_box"))


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2024", periods=8, tz="UTC"),
        pd.Series(pd.date_range("2024", periods=8, tz="UTC")),
        [datetime(2024, 1, day, tzinfo=UTC) for day in range(1, 9)],
    ],
)
def test_dates_with_a_time_zone_are_refused_like_any(dates):
    with pytest.raises(TypeError, match="subtract an origin"):
        jb.curve_fit(decay, dates, noisy_decays(), [1, 1])
