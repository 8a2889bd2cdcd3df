"""Inputs of each curve's own, guesses, and xarray. The truth is lmfit's fit of each curve alone."""

import chex
import dask
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from named_decay import NOISE, START, TIMES, by_lmfit, curves, decay, values_of
from numpy.testing import assert_allclose, assert_array_equal

import jaxbound as jb

CUBE = curves(2, 3)
MAP = np.linspace(0.5, 1, 6).reshape(2, 3)
TISSUE = np.array([[True, False, True], [True, True, False]])
COORDS = {"row": ["top", "bottom"], "column": [0.0, 0.5, 1.0], "time": TIMES}
SCAN = xr.DataArray(CUBE, COORDS, list(COORDS)).transpose("row", "time", "column")


def assert_each_matches(fit, expected, where=None):
    for index in np.ndindex(2, 3):
        if where is None or where[index]:
            assert fit[index].success
            chex.assert_trees_all_close(fit[index].x, values_of(expected(index)), atol=1e-5)
        else:
            assert fit[index].status == jb.Status.SKIPPED
            assert np.isnan(jax.tree.leaves((fit[index].x, fit[index].stderr))).all()


def test_each_curve_has_its_own_points():
    times = TIMES[None, None] * MAP[..., None]
    masked = np.ma.masked_array(times, times > 3.5)
    fit = jb.curve_fit(decay, jb.per_curve(masked), CUBE, START)
    used = ~masked.mask
    assert_each_matches(fit, lambda i: by_lmfit(CUBE[i][used[i]], times[i][used[i]]))


@pytest.mark.parametrize(
    "start",
    [
        START | {"rate": jb.per_curve(np.ma.masked_array(MAP, ~TISSUE))},
        jb.per_curve(START | {"rate": np.where(TISSUE, MAP, np.nan).tolist()}),
    ],
)
def test_each_curve_has_its_own_fixed_value(start):
    fit = jb.curve_fit(decay, TIMES, CUBE, start, fixed="rate", where=TISSUE)
    assert_each_matches(
        fit, lambda i: by_lmfit(CUBE[i], rate={"value": MAP[i], "vary": False}), TISSUE
    )


def test_each_curve_has_its_own_bound_and_noise_under_jit():
    @jax.jit
    def fit(lower, sigma):
        return jb.curve_fit(decay, TIMES, CUBE, START, lower=lower, sigma=sigma)

    found = fit({"rate": jb.per_curve(MAP[:1] + 1)}, jb.per_curve(MAP))
    assert_array_equal(found.x["rate"], [MAP[0] + 1] * 2)
    expected = by_lmfit(CUBE[1, 2], rate={"value": MAP[0, 2] + 1, "vary": False})
    assert_allclose(found.chi2[1, 2], expected.chisqr / MAP[1, 2] ** 2)


def test_a_table_has_a_column_for_each_parameter():
    table = pd.DataFrame(START | {"rate": MAP[0]})
    fit = jb.curve_fit(decay, TIMES, CUBE[0], jb.per_curve(table), fixed="rate")
    assert_array_equal(fit.x["rate"], MAP[0])


def test_a_guess_sees_a_neighbour_in_place_of_a_masked_point():
    def guess(times, ydata):
        return {"height": ydata.max(), "rate": 4 / times[-1], "base": ydata[-1]}

    mask = (TIMES > 0) & (TIMES < 4)
    cube = np.where(mask[None, None] & TISSUE[..., None], CUBE, np.nan)
    fit = jax.jit(
        lambda y: jb.curve_fit(decay, TIMES, y, guess, fixed="base", mask=mask, where=TISSUE)
    )(cube)

    def expected(i):
        return by_lmfit(CUBE[i][mask], TIMES[mask], base={"value": CUBE[i][-2], "vary": False})

    assert_each_matches(fit, expected, TISSUE)


def test_the_model_tells_how_many_axes_a_guess_gets_and_the_data_the_precision():
    def guess(grid, image):
        return [image[0, 0], image[-1, -1]]

    grid = np.arange(6.0).reshape(2, 3)
    images = (1 + np.arange(4)[:, None, None] * grid[None]).astype("float32")
    fit = jb.curve_fit(lambda x, a, b: a + b * x, grid, images, guess)
    assert fit.x.dtype == "float32"
    assert_allclose(fit.x, [[1, slope] for slope in range(4)], atol=1e-5)


def test_batch_ndim_allows_images_with_their_own_starts():
    grid, images = np.arange(6.0).reshape(2, 3), np.ones((4, 2, 3))
    call = lambda x, a, b: a + b * x, grid, images, [jb.per_curve(np.arange(4)), 1]
    assert jax.eval_shape(lambda: jb.curve_fit(*call, batch_ndim=1)).x.shape == (4, 2)
    with pytest.raises(ValueError, match=r"p0\[0\] is marked .* \(4, 2\); .* batch_ndim="):
        jb.curve_fit(*call)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p0": START | {"rate": MAP}}, r"share p0, .* \(2, 3\).* jb.per_curve"),
        ({"p0": np.ones((2, 3, 3))}, "share p0, .* jb.per_curve"),
        ({"p0": lambda t, y: START, "upper": {"rate": MAP}}, "share upper, .* jb.per_curve"),
        # It broadcasts, as one rate for each point.
        ({"ydata": curves(20), "p0": START | {"rate": TIMES}}, "share p0, .* jb.per_curve"),
        ({"batch_ndim": 1}, r"returns shape \(20,\), but a curve of ydata has shape \(3, 20\)"),
        ({"batch_ndim": 4}, "batch_ndim is 4"),
        ({"lower": jb.per_curve(MAP.T)}, r"lower is marked per_curve, so its shape \(3, 2\)"),
        ({"lower": jb.per_curve(MAP), "sigma": CUBE[None] * 0 + 1}, "more axes than ydata"),
    ],
)
def test_a_batch_that_does_not_fit_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jb.curve_fit(**{"model": decay, "xdata": TIMES, "ydata": CUBE, "p0": START} | options)


def labelled_fit(scan):
    """Every input is in another order than the scan."""
    plane = scan.isel(time=0, drop=True)
    where, rates = (plane.copy(data=one).T[::-1, ::-1] for one in (TISSUE, MAP))
    start = START | {"rate": jb.per_curve(rates)}
    sigma = xr.full_like(SCAN.time, NOISE)
    return jb.curve_fit(decay, SCAN.time[::-1], scan, start, fixed="rate", where=where, sigma=sigma)


def test_xarray_lines_up_by_name_and_label():
    fit = labelled_fit(SCAN)
    assert_each_matches(
        fit, lambda i: by_lmfit(CUBE[i], rate={"value": MAP[i], "vary": False}), TISSUE
    )
    maps = fit.to_xarray()
    assert maps["rate"].dims == ("row", "column")
    assert maps["rate"].sel(row="bottom", column=0.5) == MAP[1, 1]
    assert "time" not in maps.coords


def test_a_dask_scan_stays_lazy():
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        maps = labelled_fit(SCAN.chunk(row=1, time=7)).to_xarray()
    assert maps["height"].chunks
    xr.testing.assert_allclose(maps.compute(), labelled_fit(SCAN).to_xarray())


def test_plain_arrays_beside_a_scan_follow_its_own_order():
    mask = np.broadcast_to((TIMES < 3)[None, :, None], SCAN.shape)
    fit = jax.eval_shape(
        lambda: jb.curve_fit(decay, SCAN.time, SCAN, START, mask=mask, where=TISSUE)
    )
    assert fit.residual.shape == (2, 3, 20)


@pytest.mark.parametrize("chunks", [None, 1])
def test_without_names_the_curve_is_last(chunks):
    scan = xr.DataArray(CUBE)
    fit = jb.curve_fit(decay, xr.DataArray(TIMES), scan.chunk(chunks) if chunks else scan, START)
    assert_each_matches(dask.compute(fit)[0], lambda i: by_lmfit(CUBE[i]))


def test_labels_that_differ_bring_a_warning():
    other = SCAN.time.assign_coords(time=jnp.arange(20.0) + 9)
    with pytest.warns(UserWarning, match="labels of xdata along 'time' do not match"):
        jax.eval_shape(lambda: jb.curve_fit(decay, other, SCAN, START))


def test_a_lazy_fit_takes_a_batch_as_its_warm_start():
    cold = jb.curve_fit(decay, SCAN.time, SCAN, START)
    warm = jb.curve_fit(decay, SCAN.time, SCAN.chunk(row=1), jb.per_curve(cold.x), warm_start=cold)
    assert np.all(warm.nfev.compute() < cold.nfev)


def plane(grid, along_row, along_column):
    return along_row * grid[0] + along_column * grid[1]


def outer_plane(grid, along_row, along_column):
    return plane((grid[0][:, None], grid[1][None]), along_row, along_column)


def test_coordinates_are_broadcast_unless_the_model_does_that():
    u, v = (xr.DataArray(np.arange(3.0), dims=name) for name in "uv")
    images = (2 * u + 5 * v) * xr.DataArray([1, 2], dims="frame")
    for model, ydata in [(plane, images), (plane, images.T), (outer_plane, images)]:
        assert_allclose(jb.curve_fit(model, (u, v), ydata, [1, 1]).x, [[2, 5], [4, 10]])
    with pytest.warns(UserWarning, match=r"taken to have ydata's dimensions \('v', 'u'\)"):
        jb.curve_fit(outer_plane, (u, v), images.T, [1, 1])


@pytest.mark.parametrize("dims", [("row", "column", "time"), ("row", "time", "column")])
def test_a_model_may_predict_several_channels(dims):
    def model(t, p):
        return jnp.stack([p * t] * 3, axis=dims.index("column") - 1)

    fit = jax.eval_shape(lambda: jb.curve_fit(model, SCAN.time, SCAN.transpose(*dims), 1.0))
    assert fit.status.shape == (2,)


def test_marked_coordinates_in_another_order_bring_a_warning():
    scan = SCAN.transpose(..., "time")
    with pytest.warns(UserWarning, match="last dimension, 'time', but xdata's last is 'column'"):
        fit = jb.curve_fit(decay, jb.per_curve(scan.time * xr.ones_like(scan)), scan, START)
    assert_each_matches(fit, lambda i: by_lmfit(CUBE[i]))
