import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from problems import ROSENBROCK_BOX, ROSENBROCK_START, rosenbrock
from scipy.stats import norm

import jaxbound as jb
from jaxbound import plot
from jaxbound._core.batch_labels import BatchLabels

TIMES = np.linspace(0, 3, 12)
RATES = np.linspace(0.5, 2, 20).reshape(4, 5)


def decay(times, params):
    return params["size"] * jnp.exp(-params["rate"] * times)


@pytest.fixture(scope="module")
def solved():
    return jb.minimize(rosenbrock, ROSENBROCK_START, history=40, **ROSENBROCK_BOX)


@pytest.fixture(scope="module")
def image():
    curves = 2 * np.exp(-RATES[..., None] * TIMES) + 0.01 * np.sin(9 * TIMES)
    curves[1, 2] = np.nan
    return curves, jb.curve_fit(decay, TIMES, curves, {"size": 1.0, "rate": 1.0})


@pytest.fixture(scope="module")
def volume(image):
    """Three copies of the image whose rates differ by tens, with one voxel skipped."""
    fits = jax.tree.map(lambda leaf: np.stack([leaf] * 3, axis=2), image[1])
    fits.x["rate"][...] += [0, 10, 20]
    fits.status[0, 0, 2] = jb.Status.SKIPPED
    coords = {"y": ("y", [8.0, 6, 4, 2], {"units": "mm"}), "x": list("abcde"), "$z$": [1, 5, 6]}
    grid = xr.DataArray(fits.status, coords, ("y", "x", "$z$"))
    return replace(fits, _labels=BatchLabels(grid.dims, grid.shape, grid.coords))


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def test_matplotlib_is_imported_only_when_used():
    program = "import sys, jaxbound.plot; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_convergence_draws_the_history(solved):
    ax = Figure().subplots()
    assert plot.convergence(solved, of="fun", ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), solved.history.fun)
    assert ax.get_yscale() == "log"


def test_path_shows_the_limits_and_stays_in_the_box(solved):
    def fenced(x):
        assert np.all((x >= ROSENBROCK_BOX["lower"]) & (x <= ROSENBROCK_BOX["upper"]))
        return rosenbrock(x)

    row = jb.LinearConstraint([1, 1], upper=1)
    options = {"x0": ROSENBROCK_START, "constraints": row, "ax": Figure().subplots()}
    ax = plot.path(jb.black_box(fenced), solved, **options, **ROSENBROCK_BOX)
    (line,) = [line for line in ax.lines if line.get_label() == "path"]
    np.testing.assert_allclose(line.get_xydata()[[0, -1]], [ROSENBROCK_START, [0.5, 0.25]])
    assert any(np.all(np.equal(line.get_xdata(), 0.5)) for line in ax.lines)
    np.testing.assert_allclose(ax.collections[1].get_paths()[0].vertices.sum(axis=1), 1)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jb.black_box])
def test_path_draws_the_edge_of_a_nonlinear_constraint(solved, wrap):
    disc = jb.NonlinearConstraint(wrap(lambda x, radius: x @ x / radius**2), upper=1)
    options = {"x0": ROSENBROCK_START, "constraints": disc, "ax": Figure().subplots()}
    ax = plot.path(lambda x, _: rosenbrock(x), solved, 0.9, **options, **ROSENBROCK_BOX)
    edge, shade = (drawn.get_paths()[0].vertices for drawn in ax.collections[1:])
    np.testing.assert_allclose(np.hypot(*edge.T), 0.9, atol=1e-3)
    assert np.hypot(*shade.T).min() > 0.899


def test_fit_shows_its_residuals(image):
    curves, fits = image
    one = fits[0, 0]
    _, bottom = plot.fit(decay, TIMES, curves[0, 0], one, axes=Figure().subplots(2))
    np.testing.assert_allclose(bottom.lines[-1].get_ydata(), one.residual, atol=1e-12)


def test_the_band_is_the_propagated_error(image):
    curves, fits = image
    one = fits[0, 0]
    top, _ = plot.fit(decay, TIMES, curves[0, 0], one, band=0.9, axes=Figure().subplots(2))
    assert "90% confidence band" in legend_of(top)
    times, edges = top.collections[-1].get_paths()[0].vertices.T
    curve = float(one.x["size"]) * np.exp(-float(one.x["rate"]) * times)
    slopes = np.stack([-times * curve, curve / float(one.x["size"])], axis=1)
    stderr = np.sqrt(np.einsum("ia,ab,ib->i", slopes, one.cov, slopes))
    np.testing.assert_allclose(np.abs(edges - curve), norm.ppf(0.95) * stderr)


def test_a_band_is_left_out_where_there_is_none(image):
    def in_numpy(times, params):
        return params["size"] * np.exp(-params["rate"] * times)

    curves, fits = image
    stopped = replace(fits[0, 0], status=np.int32(jb.Status.MAX_ITER))
    for model, one, band, remark in [
        (decay, fits[0, 0], None, ""),
        (decay, stopped, 0.95, ""),
        (in_numpy, fits[0, 0], 0.95, "no band: JAX cannot differentiate the model"),
        (jb.black_box(in_numpy), fits[0, 0], 0.95, "no band: the model is a black box"),
    ]:
        top, _ = plot.fit(model, TIMES, curves[0, 0], one, band=band, axes=Figure().subplots(2))
        assert len(legend_of(top)) == 2
        assert top.get_legend().get_title().get_text() == remark


def test_fit_takes_named_models_and_data_arrays(image, volume):
    def named(times, size, rate):
        return size * jnp.exp(-rate * times)

    times = xr.DataArray(TIMES, {"t": TIMES}, name="t", attrs={"units": "s"})
    backwards = xr.DataArray(image[0][0, 1], {"t": TIMES}, name="signal")[::-1]
    top, bottom = plot.fit(named, times, backwards, volume[0, 1, 0], axes=Figure().subplots(2))
    np.testing.assert_allclose(bottom.lines[-1].get_ydata(), volume.residual[0, 1, 0], atol=1e-12)
    assert (bottom.get_xlabel(), top.get_ylabel()) == ("t (s)", "signal")
    assert top.get_title() == r"y = 8, x = b, \$z\$ = 1: CONVERGED"
    assert "95% confidence band" in legend_of(top)


def test_a_volume_is_sliced_on_one_scale(volume):
    figure = Figure()
    panels = plot.parameter_maps(
        volume, slice_axis="$z$", slices=[0, -1], axes=figure.subplots(2, 2)
    )
    figure.draw_without_rendering()
    first, last = (panel.images[0] for panel in panels[:2])
    assert np.max(np.abs(last.get_array() - RATES - 20)) < 0.05
    assert first.get_clim() == last.get_clim() == pytest.approx((0.5, 22), abs=0.1)
    assert panels[1].get_title() == "rate\n" + r"\$z\$ = 6"
    assert (panels[0].get_ylabel(), panels[0].get_ylim()) == ("y (mm)", (1, 9))
    assert {"a", "c"} <= {label.get_text() for label in panels[0].get_xticklabels()}
    gaps = panels[1].images[1].to_rgba(panels[1].images[1].get_array())
    assert len({tuple(gaps[place]) for place in [(0, 0), (1, 2), (3, 3)]}) == 3
    assert legend_of(panels[-1]) == ["failed", "skipped"]


def test_the_statuses_of_a_volume_are_counted_whole(volume):
    (panel,) = plot.status_map(volume, slices=1, ax=[Figure().subplots()])
    assert panel.get_title() == "y = 6 mm"
    assert panel.images[0].get_array().shape[:2] == (5, 3)
    assert legend_of(panel) == ["CONVERGED (56)", "NON_FINITE (3)", "SKIPPED (1)"]


def test_every_status_has_a_colour_of_its_own(image):
    every = replace(image[1], status=np.arange(len(jb.Status)))
    colours = plot.status_map(every, ax=Figure().subplots()).images[0].get_array()[0]
    assert len(np.unique(colours, axis=0)) == len(jb.Status)


def test_maps_show_errors_and_widths(image):
    fits = jax.tree.map(np.array, image[1])
    fits.stderr["rate"][0, 0] = np.inf
    high = jax.tree.map(lambda x, stderr: x + 2 * stderr, fits.x, fits.stderr)
    fits = replace(fits, interval=(fits.x, high))
    for of, factor in [("stderr", 1), ("interval", 2)]:
        rate, size = plot.parameter_maps(fits, of=of, axes=Figure().subplots(2))
        shown = rate.images[0].get_array()
        assert np.argwhere(shown.mask).tolist() == [[0, 0], [1, 2]]
        np.testing.assert_allclose(shown.compressed(), factor * fits.stderr["rate"][~shown.mask])
        assert len(legend_of(size)) == 2


def test_maps_of_some_parameters(image):
    (size,) = plot.parameter_maps(image[1], only="size", axes=[Figure().subplots()])
    assert size.get_title() == "size"
    np.testing.assert_array_equal(size.images[0].get_array()[0], image[1].x["size"][0])


def test_maps_leave_out_what_failed(image):
    rate, _ = plot.parameter_maps(image[1], axes=Figure().subplots(2))
    shown = rate.images[0].get_array()
    assert rate.get_title() == "rate"
    assert np.argwhere(shown.mask).tolist() == [[1, 2]]
    assert np.max(np.abs(shown - RATES)) < 0.05
    legend = plot.status_map(image[1], ax=Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.texts] == ["CONVERGED (19)", "NON_FINITE (1)"]


def test_comparison_has_a_bar_for_each_row():
    table = jb.compare(jb.black_box(rosenbrock), ROSENBROCK_START, method="bfgs", **ROSENBROCK_BOX)
    ax = plot.comparison(table, ax=Figure().subplots())
    assert [bar.get_width() for bar in ax.patches] == [row.nfev for row in table.rows]


def test_what_cannot_be_drawn_is_named(solved, image, volume):
    with pytest.raises(ValueError, match="history=N"):
        plot.convergence(image[1])
    with pytest.raises(ValueError, match="one or two axes"):
        plot.status_map(solved)
    with pytest.raises(ValueError, match="is a batch"):
        plot.fit(decay, TIMES, image[0], image[1])
    with pytest.raises(ValueError, match="between 0 and 1"):
        plot.fit(decay, TIMES, image[0][0, 0], image[1][0, 0], band=95)
    for result, options, advice in [
        (image[1], {"of": "interval"}, "intervals="),
        (image[1], {"only": ["rat"]}, "nearest is 'rate'"),
        (image[1], {"slices": 0}, "three axes"),
        (volume, {"slices": [4]}, "along an axis of 4"),
        (volume, {"slice_axis": "t"}, "a dimension's name"),
    ]:
        with pytest.raises(ValueError, match=advice):
            plot.parameter_maps(result, **options)
