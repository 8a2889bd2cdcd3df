"""`curve_fit(args=...)`. The data are exact, so the truth is what made them."""

import dask.array
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
import xarray

import jaxbound as jb
import jaxbound.models
import jaxbound.plot

T = np.linspace(0, 4, 8)
DOSES, VOLUMES = np.array([10.0, 20.0, 50.0]), np.array([2.0, 4.0, 5.0])
CURVES = (DOSES / VOLUMES)[:, None] * np.exp(-0.7 * T)[None]
TRUTH = np.stack([VOLUMES, np.full(3, 0.7)], axis=1)
NAMED = {"volume": 3.0, "rate": 1.0}


def level(t, volume, rate, dose):
    return dose / volume * jnp.exp(-rate * t)


def whole(t, p, dose):
    return level(t, p[0], p[1], dose)


@pytest.mark.parametrize(
    ("model", "p0", "args"),
    [
        (whole, [3, 1], (10.0,)),
        (level, [3, 1], 10.0),
        (level, NAMED, (10.0,)),
        (lambda t, *p: level(t, *p), [3, 1], (10.0,)),
        (lambda t, p, dose=1.0: whole(t, p, dose), [3, 1], (10.0,)),
        (lambda t, volume, rate, dose=1.0: level(t, volume, rate, dose), [3, 1], (10.0,)),
        (lambda t, volume, k=1, rate=0, dose=1: level(t, volume, k * rate, dose), NAMED, (10.0,)),
        (lambda t, dose, *, volume, rate: level(t, volume, rate, dose), NAMED, (10.0,)),
        (lambda t, p, unit, given: whole(t, p, given[unit]), [3, 1], ("mg", {"mg": 10.0})),
        (level, lambda t, y: [3.0, 1.0], (10.0,)),
    ],
)
def test_each_form_of_model(model, p0, args):
    x = jb.curve_fit(model, T, CURVES[0], p0, args=args).x
    np.testing.assert_allclose([x["volume"], x["rate"]] if p0 is NAMED else x, TRUTH[0], 1e-6)


def test_a_dose_for_each_curve_and_its_derivative():
    dtype = np.float32

    def volumes(doses):
        p0 = np.array([3, 1], dtype)
        return jb.curve_fit(level, T, CURVES, p0, args=jb.per_curve(doses)).x[:, 0]

    found, slopes = jax.jvp(volumes, [DOSES.astype(dtype)], [np.ones(3, dtype)])
    np.testing.assert_allclose(found, VOLUMES, 1e-3)
    np.testing.assert_allclose(slopes, VOLUMES / DOSES, 1e-3)


def test_a_global_fit():
    fit = jb.curve_fit(level, T, CURVES, [3, 1], args=(jb.per_curve(list(DOSES)),), shared="rate")
    np.testing.assert_allclose(fit.x, TRUTH, 1e-6)


def test_the_interval_of_a_slope_is_students():
    noisy = CURVES[0] + 0.01 * np.cos(7 * T)
    fit = jb.curve_fit(lambda t, p, dose: p * dose * t, T, noisy, 1.0, args=10.0, intervals=0.9)
    (slope,), (squares,), *_ = np.linalg.lstsq(10 * T[:, None], noisy)
    reach = scipy.stats.t.ppf(0.95, 7) * np.sqrt(squares / 7 / np.sum((10 * T) ** 2))
    np.testing.assert_allclose(fit.interval, [slope - reach, slope + reach], 1e-3)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_labels_pair_a_dose_with_its_curve(is_lazy):
    data = dask.array.from_array(CURVES.T, chunks=(8, 2)) if is_lazy else CURVES.T
    ydata = xarray.DataArray(data, {"t": T, "patient": ["a", "b", "c"]})
    doses = xarray.DataArray(DOSES, {"patient": ["a", "b", "c"]})[::-1]
    fit = jb.curve_fit(level, ydata.t, ydata, [3, 1], args=(jb.per_curve(doses),))
    np.testing.assert_allclose(fit.x, TRUTH, 1e-6)


def test_a_constraint_and_a_jacobian_get_them():
    jac = jax.jacfwd(whole, 1)
    limit = jb.NonlinearConstraint(lambda p, dose: p[0] - dose / 10, upper=0)
    fit = jb.curve_fit(whole, T, CURVES[0], [0.5, 1], args=10.0, jac=jac, constraints=limit)
    np.testing.assert_allclose(fit.x[0], 1, 1e-6)


def test_a_black_box_gets_each_curves_own():
    box = jb.black_box(lambda t, volume, rate, dose: float(dose) / volume * np.exp(-rate * t))
    fit = jb.curve_fit(box, T, CURVES, [3, 1], args=(jb.per_curve(DOSES),))
    np.testing.assert_allclose(fit.x, TRUTH, 1e-5)


def test_the_plot_takes_one_curves():
    plt.switch_backend("agg")
    fit = jb.curve_fit(level, T, CURVES[0], [3, 1], args=10.0)
    top, _ = jaxbound.plot.fit(level, T, CURVES[0], fit, args=10.0)
    t, line = next(line for line in top.lines if line.get_label() == "fit").get_data()
    plt.close("all")
    np.testing.assert_allclose(line, 5 * np.exp(-0.7 * t), 1e-5)
    with pytest.raises(TypeError, match="without per_curve"):
        jaxbound.plot.fit(level, T, CURVES[0], fit, args=jb.per_curve(DOSES))


@pytest.mark.parametrize(
    ("model", "p0", "args", "message"),
    [
        (level, [3, 1], (DOSES,), "all curves share args.*per_curve"),
        (level, [3, 1], (jb.per_curve(DOSES[:2]),), r"args\[0\] is marked per_curve"),
        (level, [3, 1, 1], (1.0,), "p0, followed by args, does not fit.*too many"),
        (level, {"rate": 1.0}, (1.0,), "missing a required argument: 'volume'"),
        (jaxbound.models.gaussian(), None, (1.0,), "takes no args"),
    ],
)
def test_mistakes_are_named(model, p0, args, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jb.curve_fit(model, T, CURVES, p0, args=args)


def test_as_many_curves_as_points_is_questioned():
    def fit(**options):
        return jb.curve_fit(level, T[:3], CURVES[:, :3], [3, 1], args=(DOSES,), **options)

    with pytest.warns(UserWarning, match="every curve gets all of it"):
        jax.eval_shape(fit)
    jax.eval_shape(lambda: fit(batch_ndim=1))


@pytest.mark.parametrize("model", [whole, level])
def test_multistart_passes_them_on(model):
    options = {"args": 10.0, "lower": 0.1, "upper": 9, "starts": 3, "solver": jb.curve_fit}
    found = jb.multistart(model, T, CURVES[0], [3, 1], **options)
    np.testing.assert_allclose(found.best.x, TRUTH[0], 1e-6)
