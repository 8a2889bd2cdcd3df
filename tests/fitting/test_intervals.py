"""Profile-likelihood intervals and `propagate`, against lmfit, MINOS, closed forms and coverage."""

import chex
import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from named_decay import NOISE, START, TIMES, TRUTH, by_lmfit, curves, decay, in_numpy
from numpy.testing import assert_allclose, assert_array_equal

import jaxbound as jb
from jaxbound._fitting.bracket import Bracket, Ending, Height, Line

MANY = curves(4000)
INF = np.inf


def fit_many(ydata=MANY, dtype="float64", **options):
    start = {name: np.array(value, dtype) for name, value in START.items()}
    options = {
        "intervals": 0.95,
        "lower": -INF,
        "sigma": NOISE,
        "where": np.ones(len(ydata), bool),
    } | options
    with jb.engine("kernel"):
        return jb.curve_fit(decay, TIMES, ydata, start, **options)


def ends_of(fit, name):
    return [end[name] for end in fit.interval]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_with_estimated_noise_they_are_lmfits_and_cover_the_truth(dtype):
    fit = fit_many(dtype=dtype)
    for index in range(2):
        for name, (low, _, high) in by_lmfit(MANY[index]).conf_interval(sigmas=[0.95]).items():
            assert_allclose(ends_of(fit[index], name), [low[1], high[1]], atol=2e-4)
    for name, truth in TRUTH.items():
        low, high = ends_of(fit, name)
        assert low.dtype == dtype
        assert abs(np.mean((low <= truth) & (truth <= high)) - 0.95) < 0.012


def test_with_known_noise_and_a_bound_they_are_those_of_minos_and_cover_the_truth():
    level = scipy.stats.chi2.cdf(1, 1)
    fit = fit_many(lower={"base": 0}, absolute_sigma=True, intervals=level)
    on_bound = np.asarray(fit.active_bounds["base"]) != 0
    for index in [*np.flatnonzero(on_bound)[:2], *np.flatnonzero(~on_bound)[:3]]:

        def chi2(height, rate, base, *, ydata=MANY[index]):
            return np.sum((in_numpy(TIMES, height, rate, base) - ydata) ** 2) / NOISE**2

        minuit = iminuit.Minuit(chi2, *TRUTH.values(), name=list(TRUTH))
        minuit.limits["base"], minuit.tol = (0, None), 1e-5
        for name, error in minuit.migrad().minos().merrors.items():
            expected = minuit.values[name] + np.array([error.lower, error.upper])
            assert_allclose(
                ends_of(fit[index], name), expected, atol=0.02 * (error.upper - error.lower)
            )
    low, high = ends_of(fit, "base")
    assert_array_equal(low[on_bound], 0)
    assert np.all(high[on_bound] > 0)
    assert level - 0.02 < np.mean((low <= 0.05) & (high >= 0.05)) < level + 0.15


def test_curves_without_an_interval_leave_the_others_alone():
    ydata = MANY.copy()
    ydata[1], ydata[3] = np.nan, in_numpy(TIMES, **TRUTH)
    ydata[4] = 2 * (TIMES == 0) - NOISE * (-1) ** np.arange(20)  # Over within one step, or nearly.
    fit = fit_many(ydata, where=np.arange(4000) != 2)
    chex.assert_trees_all_close(fit[0].interval, fit_many()[0].interval)
    assert np.isnan(jax.tree.leaves(fit[1:3].interval)).all()
    chex.assert_trees_all_close(fit[3].interval, (TRUTH, TRUTH))
    assert ends_of(fit[4], "rate")[1] == INF


def test_those_of_a_linear_model_and_its_ties_are_students():
    def line(t, slope, intercept, unused, end):
        return slope * t + intercept + 0 * unused

    start = {"slope": 0.0, "intercept": 0.0, "unused": 7.0}
    tied = {"end": lambda p: 4 * p["slope"] + p["intercept"]}
    options = {"fixed": "unused", "tied": tied, "intervals": 0.9}
    fit = jax.jit(lambda ydata: jb.curve_fit(line, TIMES, ydata, start, **options))(MANY[0])
    x, cov = np.polyfit(TIMES, MANY[0], 1, cov=True)
    for name, row in {"slope": [1, 0], "intercept": [0, 1], "end": [4, 1]}.items():
        expected = scipy.stats.t.interval(0.9, 18, row @ x, np.sqrt(row @ cov @ row))
        assert_allclose(ends_of(fit, name), expected, atol=1e-3 * np.ptp(expected))
    assert ends_of(fit, "unused") == [7, 7]
    assert fit.level == 0.9


def test_those_of_a_long_curve_are_still_students():
    ydata = np.random.default_rng(0).normal(size=1200)
    fit = jb.curve_fit(jnp.multiply, np.ones(1200), ydata, 1.0, intervals=0.999)
    expected = scipy.stats.t.interval(0.999, 1199, ydata.mean(), scipy.stats.sem(ydata))
    assert_allclose(fit.interval, expected, atol=1e-4 * np.ptp(expected))


def test_a_tie_to_a_parameter_on_its_bound_has_the_image_of_its_interval():
    def cost(p):
        return (p["share"] + 0.1) ** 2 / 0.02

    tied = {"rest": lambda p: 1 - p["share"]}
    fit = jb.likelihood_fit(
        cost, {"share": 0.5, "rest": 0}, tied=tied, lower={"share": 0}, intervals=0.95
    )
    high = np.sqrt(0.01 + 0.01 * scipy.stats.chi2.ppf(0.95, 1)) - 0.1
    assert_allclose(ends_of(fit, "share"), [0, high], rtol=1e-4)
    assert_allclose(ends_of(fit, "rest"), [1 - high, 1], rtol=1e-3)


def test_an_end_lies_in_a_second_minimum_that_another_interval_reaches():
    """`switch` has a well at each of its bounds. In the higher one, `size` reaches further."""

    def cost(p):
        size, switch = p
        return (size - 3 * switch**8) ** 2 / 2 + 6 * switch * (1 - switch) + switch / 5

    fit = jb.likelihood_fit(cost, [0.1, 0.1], lower=[-INF, 0], upper=[INF, 1], intervals=0.95)
    rise = scipy.stats.chi2.ppf(0.95, 1)
    assert_allclose(fit.x, [0, 0], atol=1e-6)
    assert_allclose(fit.interval, [[-(rise**0.5), 0], [3 + (rise - 0.4) ** 0.5, 1]], rtol=1e-3)


def test_a_black_box_has_them_too():
    def level(t, p):
        return np.full(20, p[0])

    fit = jb.curve_fit(jb.black_box(level), TIMES, MANY[0], [0.0], intervals=0.95)
    expected = scipy.stats.t.interval(0.95, 19, MANY[0].mean(), scipy.stats.sem(MANY[0]))
    assert_allclose(np.ravel(fit.interval), expected, rtol=1e-4)


def test_an_end_has_the_derivative_of_the_closed_form_or_of_its_bound():
    def ends(scale, floor):
        ydata = jnp.stack([scale * MANY[0], np.full(20, np.nan)])
        fit = jb.curve_fit(lambda t, p: 0 * t + p, TIMES, ydata, 1.0, lower=floor, intervals=0.95)
        return fit.interval[0][0] + 10 * fit.interval[1][0]

    high = scipy.stats.t.interval(0.95, 19, MANY[0].mean(), scipy.stats.sem(MANY[0]))[1]
    assert_allclose(jax.jit(jax.grad(ends, (0, 1)))(1.0, 0.6), [10 * high, 1], rtol=1e-4)


@pytest.mark.parametrize("level", [True, 95, 0, [0.68, 0.95]])
def test_a_level_is_one_number_below_1(level):
    with pytest.raises(ValueError, match="level between 0 and 1"):
        fit_many(intervals=level)


@jax.jit
def advance(bracket, line, rise, slope):
    return bracket.advance(line, Height(rise, slope, 1e-4))


@pytest.mark.parametrize("step", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(
    ("profile", "limit", "ending", "end"),
    [
        (lambda x: (x / 3) ** 2, INF, Ending.CROSSING, 3),
        (lambda x: x / 8 + x**2 / 8 + x**6 / 256, INF, Ending.CROSSING, 2),
        (lambda x: 1.01 * np.tanh(x), INF, Ending.CROSSING, np.arctanh(1 / 1.01)),
        (lambda x: 1e-2 * x / (1 - x), 1.0, Ending.CROSSING, 1 / 1.01),
        (lambda x: x**2 / 9, 2.0, Ending.BOUND, None),
        (lambda x: 0.9 * np.tanh(x), INF, Ending.BOUND, None),
        (lambda x: x / 9 if x < 2 else INF, 2.0, Ending.BOUND, None),
        (lambda x: x / 9 if x < 2 else INF, 5.0, Ending.EDGE, 2),
        (lambda x: x / 9 + (x > 2), INF, Ending.EDGE, 2),
        (lambda x: INF if x > 0 else 0, INF, Ending.EDGE, 0),
    ],
)
def test_the_search_along_a_profile(profile, limit, ending, end, step):
    line = Line(*jnp.array([1, 1 + limit, step, 1]))
    bracket = Bracket.start(line)
    for _ in range(60):
        x = np.float64(bracket.position) - 1
        with np.errstate(all="ignore"):
            rise, slope = profile(x), (profile(x) - profile(x * (1 - 1e-8))) / (1e-8 * x)
        bracket = advance(bracket, line, np.float64(rise), np.float64(slope))
        if bracket.has_ended:
            break
    assert bracket.ending == ending
    assert end is None or abs(bracket.position - 1 - end) <= 3e-4 * end


def test_propagated_errors_are_lmfits_for_each_fit_of_a_batch():
    def derived(p):
        return {"area": p["height"] / p["rate"], "band": decay(TIMES, **p)}

    fit = fit_many()[:2]
    (value, stderr), expected = jb.propagate(derived, fit), by_lmfit(MANY[1])
    area = expected.uvars["height"] / expected.uvars["rate"]
    assert_allclose([value["area"][1], stderr["area"][1]], [area.n, area.s], rtol=1e-4)
    band = expected.eval_uncertainty(sigma=0.9) / scipy.stats.t.ppf(0.95, 17)
    assert_allclose(stderr["band"][1], band, rtol=1e-3)


def test_propagated_errors_are_conditional_on_the_bounds():
    fit = fit_many(lower={"base": 0.5})[0]
    _, stderr = jb.propagate(lambda p: [p["base"], p["height"] + p["base"], 1.0], fit)
    assert_allclose(stderr, [np.nan, fit.stderr["height"], 0])


def test_a_failed_fit_spoils_no_gradient_through_propagate():
    fit = fit_many(where=np.arange(4000) != 1)[:2]

    def first(scale):
        value, stderr = jb.propagate(lambda p: scale * p["rate"] ** 2, fit)
        return value[0] + stderr[0]

    rate = fit.x["rate"][0]
    assert_allclose(jax.grad(first)(3.0), rate**2 + 2 * rate * fit.stderr["rate"][0])
