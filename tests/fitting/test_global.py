"""`curve_fit(shared=...)`, against one dense fit of all the parameters."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.scipy.linalg import expm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar, nnls
from scipy.stats import f as fisher
from two_rates import COUNT, NOISE, RATES, START, TIMES, curves, decays, dense, fit, places

import jaxbound as jb
from jaxbound._api.variables import Variables
from jaxbound._fitting.shared.consensus import consensus
from jaxbound.models import constant, gaussian

SIGMA = np.tile(NOISE * (1 + TIMES / 3), (COUNT, 1))
EVERY = np.ones((COUNT, TIMES.size), bool)


def full(ydata, start=START, lower=None, upper=None, **options):
    """The same form of call each time."""
    limits = {
        name: {
            key: jb.per_curve(np.broadcast_to((given or {}).get(key, default), COUNT))
            for key in START
        }
        for name, given, default in (("lower", lower, 0.0), ("upper", upper, np.inf))
    }
    return fit(
        ydata, start, **{"sigma": SIGMA, "mask": EVERY, "where": EVERY[:, 0]} | limits | options
    )


def flat(tree):
    return np.stack([tree[name] for name in START], axis=-1)


def check_against(found, truth, is_absolute=False, points=None, kept=slice(None)):
    found, free = found[kept], truth.active_mask == 0
    count, points = len(found.fun), points or truth.fun.size
    dof = points - free.sum()
    cov = np.full((free.size, free.size), np.nan)
    cov[np.ix_(free, free)] = np.linalg.inv(truth.jac[:, free].T @ truth.jac[:, free])
    cov *= 1 if is_absolute else 2 * truth.cost / dof
    own = np.array([places(curve, count) for curve in range(count)])
    assert found.success.all()
    assert_allclose(flat(found.x), truth.x[own], atol=1e-7)
    assert_array_equal(flat(found.active_bounds), truth.active_mask[own])
    assert_allclose(found.cov, cov[own[:, :, None], own[:, None]], rtol=1e-5)
    assert_allclose(flat(found.stderr), np.sqrt(np.diag(cov))[own], rtol=1e-5)
    assert_allclose(found.residual.ravel(), truth.fun, atol=1e-5)
    assert_allclose(found.fun, np.sum(found.residual**2, axis=1) / 2)
    assert_allclose(flat(found.grad), (truth.fun @ truth.jac)[own], atol=1e-3, rtol=1e-5)
    assert_allclose(flat(found.grad) + flat(found.bound_multipliers), 0, atol=1e-3)
    assert_allclose(found.details["total_chi2"], 2 * truth.cost)
    assert_array_equal(found.details["total_dof"], dof)
    deviance = 2 * truth.cost if is_absolute else points * np.log(2 * truth.cost / points)
    assert_allclose(found.aic, deviance + 2 * free.size)


@pytest.mark.parametrize("is_absolute", [False, True])
def test_it_equals_the_dense_fit(is_absolute):
    truth = dense(curves(), SIGMA)
    assert truth.active_mask[COUNT + 1] == -1
    check_against(full(curves(), absolute_sigma=is_absolute), truth, is_absolute)


def test_a_shared_parameter_keeps_within_the_bounds_of_every_curve():
    found = full(curves(), lower={"slow": np.linspace(0, 0.55, COUNT)})
    assert_array_equal(found.x["slow"], 0.55)
    check_against(found, dense(curves(), SIGMA, least_slow=0.55))


def test_masked_points_count_for_nothing():
    used = np.random.default_rng(1).random(EVERY.shape) > 0.2
    found = full(np.where(used, curves(), np.nan), mask=used)
    check_against(found, dense(curves(), 1 / np.where(used, 1 / SIGMA, 1e-300)), points=used.sum())


def test_bad_and_unwanted_curves_are_left_out():
    ydata, sigma = curves(), SIGMA.copy()
    ydata[0, 3], sigma[2, 0] = np.nan, -1
    most = {
        "slow": np.where(np.arange(COUNT) == 5, 0.1, 9),
        "a": np.where(np.arange(COUNT) == 5, -1, 9),
    }
    found = full(ydata, sigma=sigma, where=np.arange(COUNT) != 3, upper=most)
    assert found.status[np.array([0, 2, 3, 5])].tolist() == [
        jb.Status.NON_FINITE,
        jb.Status.INVALID_INPUT,
        jb.Status.SKIPPED,
        jb.Status.INVALID_INPUT,
    ]
    kept = np.array([1, 4, 6, 7])
    check_against(found, dense(ydata[kept], SIGMA[kept]), kept=kept)
    assert np.isnan(found.x["a"][0])
    assert np.isnan(found.stderr["a"][3])
    assert_array_equal(found.x["slow"], found.x["slow"][1])
    assert_array_equal(found.nfev, found.nfev[1])
    assert_array_equal(found.stderr["slow"], found.stderr["slow"][1])


def test_no_curve_succeeds_unless_the_shared_parameters_do():
    ydata = curves()
    ydata[0] = np.nan
    found = full(ydata, max_iter=1)
    assert found.status.tolist() == [jb.Status.NON_FINITE] + [jb.Status.MAX_ITER] * (COUNT - 1)
    assert np.isfinite(found.x["a"][1:]).all()

    apart = np.linspace(0, 1, COUNT)
    found = full(curves(), lower={"slow": apart}, upper={"slow": apart + 0.5})
    assert_array_equal(found.status, jb.Status.INVALID_INPUT)
    assert np.isnan(flat(found.x)).all()

    found = full(ydata * np.nan)
    assert_array_equal(found.status, jb.Status.NON_FINITE)
    assert np.isnan(flat(found.x)).all()


@pytest.mark.parametrize("rates", [(1.0, 1.0), (0.0, 0.0), (0.01, 20.0), (30.0, 10.0)])
def test_poor_and_degenerate_starts_arrive(rates):
    found = full(curves(), START | dict(zip(RATES, rates, strict=True)))
    assert found.success.all()
    assert_allclose(found.fun.sum(), dense(curves(), SIGMA).cost)


def test_data_without_noise_are_met_exactly():
    ydata = np.delete(curves(COUNT + 1, noise=0), 1, axis=0)
    found = full(ydata)
    assert found.success.all()
    assert_allclose(flat(found.x)[:, 2:], [[2.5, 0.5]] * COUNT, rtol=1e-12)


def test_intervals_are_where_the_dense_cost_has_risen_by_f():
    def cost(*rates):
        basis = np.exp(-np.outer(TIMES, rates)) / SIGMA[0][:, None]
        return sum(nnls(basis, curve)[1] ** 2 / 2 for curve in curves() / SIGMA)

    found, least = full(curves(), intervals=0.9), dense(curves(), SIGMA).cost
    dof = EVERY.size - 2 * COUNT - 2
    for end in found.interval:
        assert np.isnan(end["a"]).all()
        for name in RATES:
            value = float(end[name][0])
            assert_array_equal(end[name], value)
            other = (0.1, 1) if name == "fast" else (1, 5)
            held = minimize_scalar(cost, bounds=other, args=(value,), options={"xatol": 1e-9})
            assert_allclose((held.fun / least - 1) * dof, fisher.ppf(0.9, 1, dof), rtol=1e-3)
    assert (found.interval[0]["slow"] < found.x["slow"]).all()
    assert (found.x["slow"] < found.interval[1]["slow"]).all()
    assert "90% interval" in found.report()


def test_the_report_shows_shared_parameters_once():
    found = full(curves())
    whole, own = str(pickle.loads(pickle.dumps(found)).report()).split("Medians of")
    (row,) = (line.split() for line in whole.splitlines() if line.startswith("slow"))
    assert_allclose(
        [float(row[1]), float(row[2])], [found.x["slow"][0], found.stderr["slow"][0]], 1e-2
    )
    assert f"dof {EVERY.size - 2 * COUNT - 1}," in whole
    assert "AIC" in whole
    assert "\na " in own
    assert "\nslow " not in own
    assert "AIC" not in own
    assert str(found[2].report()).count("shared") == 2


def test_groups_under_vmap_are_independent_fits():
    groups = np.stack([curves(), curves(seed=1), curves() * np.nan])
    found = jax.vmap(full)(groups)
    for group in range(2):
        check_against(found[group], dense(groups[group], SIGMA))
    assert_array_equal(found.status[2], jb.Status.NON_FINITE)
    assert "All curves together" not in found.report()


def test_derivatives_agree_with_differences_and_ignore_a_curve_of_nan():
    def outputs(ydata, drift, least):
        def model(t, a, b, fast, slow):
            return decays(t, a, b, fast, slow) + drift * jnp.sin(t)

        found = fit(ydata, model=model, lower={"a": 0, "b": 0, "fast": least})[1:]
        estimates = found.x["slow"][0] + found.x["fast"][0] + jnp.sum(found.x["a"] ** 2)
        return estimates + 50 * (found.stderr["slow"][0] + found.stderr["a"].sum() + found.fun[0])

    both = jax.jit(jax.value_and_grad(outputs, (0, 1, 2)))
    ydata = curves()
    ydata[0] = np.nan
    directions = np.random.default_rng(2).normal(size=ydata.shape), 0.7, 1.3
    for least in (0.0, 3.0):  # The second is active.
        point = ydata, 0.01, least
        slopes = both(*point)[1]
        assert_array_equal(slopes[0][0], 0)
        assert (slopes[2] != 0) == (least > 0)
        ends = [
            both(*(x + step * d for x, d in zip(point, directions, strict=True)))[0]
            for step in (1e-5, -1e-5)
        ]
        along = sum(np.sum(one * d) for one, d in zip(slopes, directions, strict=True))
        assert_allclose(along, (ends[0] - ends[1]) / 2e-5, rtol=1e-4)


def test_float32_finds_the_rates_of_many_curves_to_a_small_share_of_their_errors():
    ydata = curves(100_000)
    with jax.enable_x64(False):
        found = jax.device_get(fit(ydata))
    assert found.success.all()
    assert found.x["a"].dtype == np.float32
    # One Gauss-Newton step in float64, with the free amplitudes projected out.
    amplitudes = np.stack([found.x["b"], found.x["a"]], 1).astype(float)
    basis = np.exp(-np.outer(TIMES, [float(found.x[name][0]) for name in RATES]))
    free = basis * (amplitudes > 0)[:, None]
    columns = -TIMES[:, None] * basis * amplitudes[:, None]
    columns = (columns - free @ np.linalg.pinv(free) @ columns).reshape(-1, 2)
    residual = (amplitudes @ basis.T - ydata).ravel()
    errors = NOISE * np.sqrt(np.diag(np.linalg.inv(columns.T @ columns)))
    assert (abs(np.linalg.lstsq(columns, residual)[0]) < 0.01 * errors).all()
    assert_allclose([found.stderr[name][0] for name in RATES], errors, rtol=0.005)


def student(prediction, observed):
    return 2.5 * jnp.log1p(((prediction - observed) / NOISE) ** 2 / 4)


def test_a_likelihood_has_the_errors_of_its_own_curvature():
    ydata = curves()
    found = fit(ydata, loss=student)

    def prediction(x):
        return decays(TIMES[None], x[:COUNT, None], x[COUNT:-2, None], *x[-2:]).ravel()

    x = np.r_[found.x["a"], found.x["b"], found.x["fast"][0], found.x["slow"][0]]
    free, gaps = x > 0, (prediction(x) - ydata.ravel()) / NOISE
    jacobian = jax.jacfwd(prediction)(x)[:, free] / NOISE
    cov = np.linalg.inv(jacobian.T @ (jacobian * (5 * (4 - gaps**2) / (4 + gaps**2) ** 2)[:, None]))
    assert found.success.all()
    assert not free.all()
    assert_allclose(cov @ jacobian.T @ (5 * gaps / (4 + gaps**2)), 0, atol=1e-7)
    errors = np.r_[found.stderr["a"], found.stderr["b"], flat(found.stderr)[0, 2:]]
    assert_allclose(errors[free], np.sqrt(np.diag(cov)), rtol=1e-5)


def test_fixed_and_tied_parameters_and_each_curves_own_times():
    times = TIMES * np.linspace(0.8, 1.2, COUNT)[:, None]
    heights = np.linspace(0.5, 1, COUNT)
    ydata = np.random.default_rng(0).normal(
        decays(times, 1.5, heights[:, None], 2.5, 0.5) + 0.1, NOISE
    )

    def model(t, a, b, fast, slow, base):
        return decays(t, a, b, fast, slow) + base

    def call(base):
        start = START | {"b": jb.per_curve(heights), "base": jb.per_curve(base)}
        options = {"fixed": ["b", "base"], "tied": {"fast": lambda p: 5 * p["slow"]}}
        return fit(ydata, start, model, jb.per_curve(times), shared=["slow", "base"], **options)

    found = call(np.full(COUNT, 0.1))
    slow = float(found.x["slow"][0])
    own = np.exp(-slow * times)
    rate = -times * (found.x["a"][:, None] * own + 5 * heights[:, None] * own**5)
    jacobian = np.c_[(np.eye(COUNT)[:, None] * own[..., None]).reshape(-1, COUNT), rate.ravel()]
    assert found.success.all()
    assert_allclose(jacobian.T @ found.residual.ravel(), 0, atol=1e-7)
    cov = np.linalg.inv(jacobian.T @ jacobian) * found.chi2.sum() / (ydata.size - COUNT - 1)
    errors = np.sqrt(np.diag(cov))
    assert_allclose(found.stderr["a"], errors[:-1], rtol=1e-6)
    assert_allclose(found.stderr["fast"], 5 * errors[-1], rtol=1e-6)
    assert_allclose(found.x["fast"], 5 * slow)
    assert_array_equal(found.x["b"], heights)
    assert_array_equal([found.stderr["b"], found.stderr["base"]], 0)
    assert [name for name, flags in found.shared.items() if flags.all()] == ["base", "fast", "slow"]
    assert_array_equal(call(heights).status, jb.Status.INVALID_INPUT)


def test_rows_on_each_kind_of_parameter():
    ydata = curves()
    rows = jb.LinearConstraint([[0, 0, 1, -4], [1, 1, 0, 0]], [-np.inf, 2.5], [0, 2.5])
    found = fit(ydata, list(START.values()), shared=[False, False, True, True], constraints=rows)
    a, b, fast, slow = np.asarray(found.x).T
    assert found.success.all()
    assert_allclose([fast / slow, a + b], [[4] * COUNT, [2.5] * COUNT])

    def residual(x):
        own = x[:-1, None]
        return (decays(TIMES[None], own, 2.5 - own, 4 * x[-1], x[-1]) - ydata).ravel()

    x = np.r_[a, slow[0]]
    jacobian = jax.jacfwd(residual)(x)
    assert_allclose(jacobian.T @ residual(x), 0, atol=1e-6)
    cov = np.linalg.inv(jacobian.T @ jacobian) * found.chi2.sum() / (ydata.size - COUNT - 1)
    assert_allclose(np.r_[found.stderr[:, 1], found.stderr[0, 3]], np.sqrt(np.diag(cov)), rtol=1e-5)
    assert_allclose(
        found.grad + found.constraint_multipliers @ np.array([[0, 0, 1, -4], [1, 1, 0, 0]]),
        0,
        atol=1e-5,
    )


def test_a_ready_model_on_labelled_data_and_curves_that_a_poor_start_would_trap():
    x, rng = np.linspace(-5, 5, 40), np.random.default_rng(0)
    centers = rng.uniform(-1, 1, (10, 20, 1))
    ydata = rng.normal(np.exp(-0.5 * ((x - centers) / 0.6) ** 2) + 0.5, 0.05)
    scan = xr.DataArray(ydata, {"x": x}, ("row", "column", "x")).transpose("x", ...)
    model = gaussian() + constant()
    (base,) = constant().names
    call = partial(jb.curve_fit, model, scan.x, scan, shared=["width", base], lower={"height": 0})
    maps = call().to_xarray()
    assert maps.success.all()
    assert maps.width.dims == ("row", "column")
    assert (abs(maps.width - 0.6) < 3 * maps.width_stderr).all()
    assert 0.85 < ((maps.center - centers[..., 0]) / maps.center_stderr).std() < 1.15
    # Beneath this base, every height goes to zero, where its centre is free to drift.
    poor = call({"height": 1.0, "center": 0.0, "width": 2.0, base: 2.0})
    assert_allclose(poor.chi2, maps.chi2, rtol=1e-6)


def test_a_redundant_parameter_is_undetermined_but_one_on_a_plateau_is_a_stall():
    def model(t, a, b, fast, slow, gain, place):
        return gain * decays(t, a, b, fast, slow) + jnp.exp(-((t - place) ** 2))

    ydata = curves() + np.exp(-((TIMES - 5) ** 2))
    call = partial(fit, ydata, model=model, shared=[*RATES, "gain", "place"])
    found = call(START | {"gain": 2.0, "place": 5.1})
    assert found.success.all()
    assert np.isinf([found.stderr["gain"], found.stderr["a"]]).all()
    assert (abs(found.x["slow"] - 0.5) < 3 * found.stderr["slow"]).all()
    assert np.isfinite(found.stderr["slow"]).all()
    assert_array_equal(call(START | {"gain": 2.0, "place": 80.0}).status, jb.Status.STALLED)


def test_work_on_the_shared_parameters_is_done_outside_the_curves_kernel():
    def scheme(t, a, b, fast, slow):
        rates = jnp.array([[-fast, 0], [fast, -slow]])
        return jax.vmap(lambda time: expm(time * rates)[:, 0])(t) @ jnp.stack([b, a])

    with jb.engine("kernel"):  # No kernel can hold a matrix exponential.
        found = fit(curves(), list(START.values()), scheme, lower=None)
    assert found.success.all()
    assert_allclose(found.fun, full(curves(), lower={"b": -9}, sigma=SIGMA**0).fun, rtol=1e-6)


def offset_decay(t, height, rate, base):
    return height * jnp.exp(-rate * t) + base


def test_curves_that_run_away_do_not_stall_the_others():
    rng = np.random.default_rng(0)
    heights, rates = rng.uniform(0, 2, (300, 1)), rng.uniform(0.3, 3, (300, 1))
    ydata = rng.normal(offset_decay(TIMES[None], heights, rates, 1), 0.3)
    start = {"height": 1.0, "rate": 1.0, "base": 0.0}
    found = jb.curve_fit(offset_decay, TIMES, ydata, start, shared="base")
    assert 0.9 < found.success.mean() < 1
    assert abs(found.residual.sum()) < 1e-5  # The slope in the base.


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_valley_in_which_rounding_hides_the_rate_is_no_minimum(dtype):
    """As the rate falls, the height and the base grow apart to make a straight line."""
    rng = np.random.default_rng(0)
    ydata = rng.normal(offset_decay(TIMES[None], rng.uniform(1, 2, (COUNT, 1)), 1.3, 1), NOISE)
    arrivals = 0
    for rate in np.finfo(dtype).eps ** np.linspace(0.1, 1, 19):
        start = {"height": dtype(1), "rate": dtype(rate), "base": dtype(1)}
        found = jb.curve_fit(offset_decay, TIMES, ydata, start, shared="rate")
        assert (found.success == (abs(found.x["rate"] - 1.3) < 0.1)).all()
        arrivals += found.success.all()
    assert arrivals >= 12


def test_curves_on_a_plateau_stall_alone():
    x, rng = np.linspace(55, 56.2, 40), np.random.default_rng(0)

    def peak(x, height, center, width, base, ripple):
        return height / (1 + ((x - center) / width) ** 2) + base + ripple * jnp.sin(9 * x)

    ydata = rng.normal(
        np.linspace(10, 100, 100)[:, None] * peak(x, 1, 55.6, 0.1, 0.2, 0)[None], 0.2
    )
    found = jb.curve_fit(peak, x, ydata, np.ones(5, np.float32), shared="ripple")
    is_constant = np.array(
        [np.ptp(peak(x, *own[:4], 0)) < 0.02 for own in np.asarray(found.x, float)]
    )
    assert is_constant.any()
    assert found.success.any()
    assert not (found.success & is_constant).any()


def test_a_curve_without_a_value_at_the_start_joins_in_later():
    times = TIMES + np.linspace(1, 3, COUNT)[:, None]
    ydata = np.random.default_rng(0).normal(np.sqrt(times - 0.5), NOISE)

    def model(t, height, onset):
        return height * jnp.sqrt(t - onset)

    early, late = (
        jb.curve_fit(model, jb.per_curve(times), ydata, [1.0, onset], shared="onset")
        for onset in (0.0, 2.5)
    )
    assert late.success.all()
    assert_allclose(late.x, early.x, rtol=1e-6)


def test_many_starts_keep_the_curves_together():
    sizes = np.array([[1], [1], [0.05], [0]])
    ydata = np.random.default_rng(0).normal(sizes * np.sin(3 * TIMES[None]), 0.2)
    limits = {"lower": [-2, 0.5], "upper": [2, 7], "shared": "w", "solver": jb.curve_fit}
    found = jb.multistart(
        lambda t, a, w: a * jnp.sin(w * t), TIMES, ydata, [1.0, 1.0], starts=8, **limits
    )
    assert_array_equal(found.best.x[:, 1], found.best.x[0, 1])
    assert_allclose(found.best.fun.sum(), found.results.fun.sum(axis=0).min())
    assert abs(found.best.x[0, 1] - 3) < 0.1


def test_sharing_everything_pools_the_curves_and_sharing_nothing_parts_them():
    pooled, mean = fit(curves(), shared=True), fit(curves().mean(axis=0), shared=None)
    assert pooled.success.all()
    assert_allclose(flat(pooled.x), np.tile(flat(mean.x), (COUNT, 1)), rtol=1e-5)
    assert fit(curves().mean(axis=0), shared=[]).shared is None


@given(
    arrays(np.float32, (7, 2), elements=st.floats(width=32, allow_subnormal=False)),
    arrays(bool, 7),
)
def test_the_shared_start_is_the_median_of_the_curves_that_count(starts, counts):
    given_starts = Variables(None, jb.per_curve(starts), None, None, None, None)
    found = consensus(given_starts, jb.per_curve(counts)).x0
    for column, median in zip((starts[counts] if counts.any() else starts).T, found, strict=True):
        ordered = np.sort(column[~np.isnan(column)])
        assert median == ordered[(ordered.size - 1) // 2] if ordered.size else np.isnan(median)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": "slwo"}, "shared.*'slwo'"),
        ({"shared": {"slow": 0.5}}, "shared must be names"),
        ({"shared": jb.per_curve(EVERY[:, 0])}, "cannot be marked"),
        ({"tied": {"fast": lambda p: p["a"]}}, "'fast'.* is shared, but tied to a parameter"),
        ({"constraints": jb.LinearConstraint([[1, 0, 1, 0]], 0, 9)}, "row 0 .* both shared"),
        ({"model": jb.black_box(decays)}, "a black box"),
        ({"jac": "forward-difference"}, "needs derivatives"),
        ({"method": "bobyqa"}, "without derivatives"),
        ({"callback": print}, "callback"),
        ({"history": 3}, "history"),
        ({"warm_start": object()}, "per_curve"),
    ],
)
def test_what_cannot_be_done_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(curves(), **options)


def test_traced_flags_lazy_data_and_a_global_warm_start_are_named():
    with pytest.raises(ValueError, match="comes from a global fit"):
        fit(curves(), shared=None, warm_start=full(curves(), shared=np.array(RATES)))
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda flag: fit(curves(), shared={"slow": flag}))(True)
    lazy = xr.DataArray(curves(), dims=("curve", "time")).chunk(curve=2)
    with pytest.raises(TypeError, match="cannot be lazy"):
        fit(lazy)
