"""A fit's statistics, its report and its tables."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import dask
import dask.array
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxbound as jb
from jaxbound._core.batch_labels import BatchLabels

TIMES = np.linspace(0, 4, 25)
RATES = np.linspace(0.5, 2, 12).reshape(3, 4)
CURVES = np.random.default_rng(0).normal(3 * np.exp(-RATES[..., None] * TIMES) + 0.5, 0.03)
CURVES[0, 1] = np.nan
WANTED = np.arange(12).reshape(3, 4) != 4
START = {"floor": 0.0, "height": 1.0, "rate": 1.0}
UPPER = {"floor": np.inf, "height": np.inf, "rate": 1.8}
GRID = xr.DataArray(RATES, {"row": [0.5, 1.5, 2.5], "day": 7}, ("row", "column"))
NAN, INF = np.nan, np.inf


def decay(times, p):
    return p["height"] * jnp.exp(-p["rate"] * times) + p["floor"]


@pytest.fixture(scope="module")
def fits():
    """One failed, one was skipped, and two ended on a bound."""
    fits = jb.curve_fit(decay, TIMES, CURVES, START, sigma=0.03, upper=UPPER, where=WANTED)
    return jax.tree.map(np.asarray, fits)


@pytest.fixture(scope="module")
def labelled(fits):
    low, high = (jax.tree.map(end, fits.x, fits.stderr) for end in (np.subtract, np.add))
    labels = BatchLabels(GRID.dims, GRID.shape, GRID.coords)
    return replace(fits, interval=(low, high), level=np.full((3, 4), 0.683), _labels=labels)


@pytest.fixture(scope="module")
def reference():
    model = lmfit.Model(lambda t, floor, height, rate: height * np.exp(-rate * t) + floor)
    return model.fit(CURVES[0, 0], t=TIMES, weights=1 / 0.03, **START)


def renamed(fit, *names):
    def rename(tree):
        return dict(zip(names, tree.values(), strict=True))

    trees = {name: rename(getattr(fit, name)) for name in ("x", "stderr", "active_bounds")}
    return replace(fit, **trees, interval=None)


def cells(report, name):
    (line,) = [line for line in report.splitlines() if line.startswith(name + "  ")]
    return re.split(r"\s{2,}", line)[1:]


def test_statistics_agree_with_lmfit(fits, reference):
    assert_allclose(fits.chi2[0, 0], reference.chisqr)
    assert_allclose(fits.reduced_chi2[0, 0], reference.redchi)
    assert_allclose([fits.aic[0, 0], fits.bic[0, 0]], [reference.aic, reference.bic])
    expected = [[reference.params[a].correl.get(b, 1) for b in START] for a in START]
    assert_allclose(fits.corr[0, 0], expected, atol=1e-5)
    assert np.isnan(fits.corr[2, 3]).sum(axis=0).tolist() == [1, 1, 3]


def test_no_degree_of_freedom_leaves_no_reduced_chi2(fits):
    assert np.isnan(replace(fits, dof=fits.dof * 0).reduced_chi2).all()
    assert_array_equal(replace(fits, dof=None).reduced_chi2, np.full((3, 4), NAN), strict=True)


def test_correlations_of_held_parameters_spoil_no_gradient(fits):
    cov = np.zeros((5, 5), np.float32)  # Two free, one undetermined, one on a bound, one fixed.
    cov[:4, :4], cov[:3, :3], cov[:2, :2] = NAN, INF, [[4, -3], [-3, 9]]
    expected = np.eye(5, dtype=np.float32)
    expected[:4, :4], expected[:2, :2] = NAN, [[1, -0.5], [-0.5, 1]]
    assert_allclose(replace(fits[0, 0], cov=cov).corr, expected, strict=True)

    def summary(cov, fun):
        fit = replace(fits[0, 0], cov=cov, fun=fun, dof=np.array([4, 0]))
        return fit.corr[0, 1] + fit.reduced_chi2[0]

    by_cov, by_fun = jax.jit(jax.grad(summary, (0, 1)))(cov, np.array([1, NAN]))
    assert_allclose(by_cov, np.pad([[1 / 16, 1 / 6], [0, 1 / 36]], (0, 3)), rtol=1e-6)
    assert_array_equal(by_fun, [0.5, 0])


def test_a_report_shows_what_lmfit_finds(fits, reference):
    report = fits[0, 0].report(min_correlation=0.1)
    assert repr(report) == str(report) == pickle.loads(pickle.dumps(report))
    assert report.startswith("1 fit of 25 points by 'lm': CONVERGED\ndof 22, chi2 ")
    for name, parameter in reference.params.items():
        value, stderr = map(float, cells(report, name))
        assert value == pytest.approx(parameter.value, rel=1e-5)
        assert stderr == pytest.approx(parameter.stderr, rel=5e-3)
    listed = re.findall(r"^(\w+), (\w+) +([-+]\S+)$", report, re.MULTILINE)
    expected = [reference.params[a].correl[b] for a, b, _ in listed]
    assert_allclose([float(value) for *_, value in listed], expected, atol=1e-4)
    assert len(listed) == 3
    assert expected == sorted(expected, key=abs, reverse=True)
    assert "correlation" not in fits[0, 0].report(min_correlation=0.99)


def test_a_report_says_what_holds_each_parameter(labelled):
    assert cells(labelled[2, 3].report(), "rate") == ["1.8", "on upper bound"]
    one = labelled[0, 0]
    assert "68.3% interval" in one.report()
    fixed, tied = ({name: np.bool_(name == held) for name in START} for held in ("floor", "rate"))
    stderr = one.stderr | {"floor": np.float64(0), "height": np.float64(INF)}
    report = replace(one, fixed=fixed, tied=tied, stderr=stderr).report(min_correlation=0)
    assert [cells(report, name)[-1] for name in START] == ["fixed", "undetermined", "tied"]
    assert ", rate" not in report


def test_a_value_has_the_digits_that_its_error_needs(fits):
    one = fits[0, 0]
    report = replace(one, x=one.x | {"floor": np.float64(1.7e9 + 0.123)}).report()
    assert cells(report, "floor")[0] == "1700000000.123"


def test_a_failed_fit_does_not_look_like_a_good_one(fits):
    stopped = replace(fits[0, 0], status=np.int32(jb.Status.MAX_ITER)).report()
    assert "FAILED with MAX_ITER" in stopped.splitlines()[0]
    assert "Raise max_iter" in stopped
    assert "stderr" not in stopped
    assert "FAILED with NON_FINITE" in fits[0, 1].report()
    assert fits[1, 0].report().splitlines()[0].endswith("'lm': SKIPPED")


def test_a_likelihood_has_no_points_to_show(fits):
    fit = replace(fits[0, 0], residual=None, dof=None, bic=np.float64(NAN))
    assert re.match(r"1 fit by 'lm': CONVERGED\nchi2 \S+, AIC \S+\n", fit.report())
    assert "dof" not in repr(fit)
    assert "dof" not in fit.to_dataframe()


def test_a_batch_is_summed_up_over_the_fits_that_converged(fits):
    status = fits.status.copy()
    status[0, 0] = jb.Status.STALLED
    fits = replace(fits, status=status)
    report, good = fits.report(min_correlation=0), status == 0
    assert report.splitlines()[0].endswith("(3, 4): 2 FAILED")
    assert "CONVERGED 9, STALLED 1, NON_FINITE 1, SKIPPED 1" in report
    *numbers, note = cells(report, "rate")
    expected = np.percentile(fits.x["rate"][good], [50, 16, 84])
    assert_allclose(np.array(numbers[:3], float), expected, rtol=1e-5)
    assert float(numbers[3]) == pytest.approx(np.nanmedian(fits.stderr["rate"][good]), rel=5e-3)
    assert note == "2 on upper bound"
    (correlation,) = cells(report, "floor, rate")
    assert float(correlation) == pytest.approx(np.nanmedian(fits.corr[good, 0, 2]), abs=1e-4)


def test_batches_with_nothing_to_show_raise_no_warning(labelled):
    for part in (labelled[:0], labelled[~labelled.success]):
        assert part.report().endswith("No fit converged.")
        assert len(part.to_dataframe()) == part.to_xarray()["rate"].size == part.status.size
    assert cells(labelled[2, 2:].report(), "rate")[-1] == "2 on upper bound"


def test_many_parameters_are_cut_short(fits):
    sides = np.where(np.arange(500) < 497, 0, -1)
    trees = {"x": np.arange(500.0), "stderr": np.ones(500), "active_bounds": sides}
    wide = replace(fits[0, 0], **trees, cov=0.9 + 0.1 * np.eye(500))
    report = wide.report()
    assert len(report.splitlines()) < 100
    assert "and 460 more (3 on lower bound)" in report
    assert "x[499]" in wide.report(max_rows=None, min_correlation=1)
    with pytest.raises(ValueError, match="min_correlation"):
        wide.report(min_correlation=50)


def test_names_stay_text_in_a_notebook(fits):
    for fit in (fits, fits[0, 0]):
        html = renamed(fit, "<b>a</b>", "b&c", "d")._repr_html_()
        assert "<table>" in html
        assert "<b>" not in html
        assert "&lt;b&gt;a&lt;/b&gt;" in html
        assert "b&amp;c" in html


def test_tracers_have_no_report(fits):
    @jax.jit
    def look(x):
        fit = replace(fits, x=x)
        assert fit._repr_html_() is None
        for convert in (fit.report, fit.to_dataframe, fit.to_xarray):
            with pytest.raises(TypeError, match="outside jit"):
                convert()

    look.trace(fits.x)
    assert jax.tree.map(np.shape, fits)._repr_html_() is None


def test_dask_computes_nothing_unasked_and_then_once(fits):
    calls = []

    def scheduler(*arguments, **options):
        calls.append(1)
        return dask.get(*arguments, **options)

    lazy = jax.tree.map(lambda leaf: dask.array.from_array(leaf, 2), fits)
    with dask.config.set(scheduler=scheduler):
        dataset, corr = lazy.to_xarray(), lazy.corr
        assert lazy._repr_html_() is None
        assert all(variable.chunks for variable in dataset.values())
        assert not calls
        assert lazy.report() == fits.report()
        pd.testing.assert_frame_equal(lazy.to_dataframe(), fits.to_dataframe())
        assert len(calls) == 2
    xr.testing.assert_identical(dataset.compute(), fits.to_xarray())
    assert_array_equal(corr, fits.corr)


def test_a_dataframe_has_a_row_for_each_fit(fits, labelled):
    table = labelled.to_dataframe()
    assert table.index.names == ["row", "column"]
    assert list(table.columns[:4]) == ["floor", "height", "rate", "floor_stderr"]
    row = table.loc[2.5, 1]
    assert row["rate_high"] == fits.x["rate"][2, 1] + fits.stderr["rate"][2, 1]
    assert (row["chi2"], row["success"], row["day"]) == (2 * fits.fun[2, 1], True, 7)
    assert fits.to_dataframe().loc[(1, 0), "status"] == jb.Status.SKIPPED
    assert fits[0].to_dataframe().index.tolist() == [0, 1, 2, 3]
    assert fits[0, 0].to_dataframe()["rate"].tolist() == [fits.x["rate"][0, 0]]
    assert labelled[1, 1].to_dataframe()["row"].tolist() == [1.5]


def test_array_parameters_get_dimensions_or_the_models_names(fits):
    x, stderr = (np.stack(list(tree.values()), axis=-1) for tree in (fits.x, fits.stderr))
    vector = replace(fits, x=x, stderr=stderr)
    assert vector.to_xarray()["x_stderr"].dims == ("dim_0", "dim_1", "x_dim_0")
    assert_array_equal(vector.to_dataframe()["x[2]_stderr"], fits.stderr["rate"].ravel())
    named = replace(vector, _positions=tuple(START))
    xr.testing.assert_identical(named.to_xarray(), fits.to_xarray())
    assert named.report() == fits.report()


def test_parameters_win_every_collision_of_names(labelled):
    fit = renamed(labelled, "row", "row_stderr", "status")
    with pytest.warns(UserWarning, match="the data's 'row' is called 'row_'"):
        dataset, table = fit.to_xarray(), fit.to_dataframe()
    assert_array_equal(dataset["row_"], GRID["row"])
    assert table.index.names == ["row_", "column"]
    expected = fit.x | {"row_stderr_": fit.stderr["row"], "status_": fit.status}
    for name, values in expected.items():
        assert_array_equal(dataset[name], values)
        assert_array_equal(table[name], values.ravel())
    twins = replace(labelled, x={"a.b": fit.fun, "a": {"b": fit.fun}, "c": fit.fun})
    for convert in (twins.report, twins.to_dataframe, twins.to_xarray):
        with pytest.raises(ValueError, match="same name"):
            convert()


@pytest.mark.parametrize("index", [(), (0, 0)])
def test_tables_survive_saving(labelled, tmp_path, index):
    table, dataset = labelled[index].to_dataframe(), labelled[index].to_xarray()
    table.to_csv(tmp_path / "fit.csv")
    read = pd.read_csv(tmp_path / "fit.csv", index_col=list(range(table.index.nlevels)))
    pd.testing.assert_frame_equal(read, table, check_dtype=False)
    dataset.to_netcdf(tmp_path / "fit.nc", engine="scipy")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "fit.nc", engine="scipy"), dataset)
    dataset.to_zarr(tmp_path / "fit.zarr", consolidated=False)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "fit.zarr", consolidated=False), dataset)


def test_a_fit_that_the_release_pickled_reports_and_converts():
    released = Path(__file__).parent.parent / "data" / "results-457079d.pickle"
    fit, _ = pickle.loads(released.read_bytes())["fit"]
    assert float(cells(fit.report(), "b")[0]) == pytest.approx(2, abs=0.01)
    assert "AIC" not in fit.report()
    assert list(fit.to_xarray()) == list(fit.to_dataframe())
    assert "aic" not in fit.to_xarray()
