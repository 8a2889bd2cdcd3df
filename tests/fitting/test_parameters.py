"""Named, fixed and tied parameters, against lmfit and closed forms."""

import functools
from collections import namedtuple

import chex
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pandas as pd
import pytest
from named_decay import START, TIMES, by_lmfit, curves, decay, in_numpy, values_of
from numpy.testing import assert_allclose, assert_array_equal

import jaxbound as jb

YDATA = curves()
HALF = {"value": 0.5, "vary": False}
TIE = {"base": lambda p: p["height"] * p["rate"] / 30}
Named = namedtuple("Named", ["rate", "base", "height"])


def fit(p0=START, model=decay, ydata=YDATA, **options):
    return jb.curve_fit(model, TIMES, ydata, p0, **options)


def assert_matches(found, expected, rtol=1e-4):
    assert found.success
    chex.assert_trees_all_close(found.x, values_of(expected), rtol=rtol)
    chex.assert_trees_all_close(found.stderr, values_of(expected, "stderr"), rtol=10 * rtol)
    assert found.dof == expected.nfree
    statistics = found.chi2, found.aic, found.bic
    assert_allclose(statistics, [expected.chisqr, expected.aic, expected.bic], rtol=rtol)


def test_a_dict_goes_by_name():
    assert_matches(fit(), by_lmfit(YDATA))


@pytest.mark.parametrize(
    "model",
    [
        lambda t, height=1, rate=1, base=0: decay(t, height, rate, base),
        lambda t, *, height, rate, base: decay(t, height, rate, base),
        lambda t, height, /, base, **rest: decay(t, height, base=base, **rest),
        lambda t, p, unused=None: decay(t, **p),
        functools.wraps(decay)(lambda t, p: decay(t, **p)),
        functools.partial(jax.jit(decay)),
        jax.jit(decay),
    ],
)
def test_other_signatures(model):
    chex.assert_trees_all_close(fit(model=model).x, fit().x)


def test_a_series_is_a_dict_and_a_named_tuple_goes_by_name():
    expected = fit().x
    chex.assert_trees_all_close(fit(pd.Series(START), lower=pd.Series({"rate": 0})).x, expected)
    chex.assert_trees_all_close(fit(pd.Series(START), lambda t, p: decay(t, **p)).x, expected)
    chex.assert_trees_all_close(fit(Named(**START), lower={"rate": 0}).x._asdict(), expected)


@pytest.mark.parametrize(
    ("p0", "model"),
    [
        ([1, 1, 0.1], decay),
        (pd.Series(START), lambda t, p: decay(t, p[0], p[1], p[2])),
    ],
)
def test_a_sequence_goes_by_position_and_keeps_the_names(p0, model):
    found = fit(p0, model, upper={"rate": 0.5})
    assert_allclose(found.x, list(values_of(by_lmfit(YDATA, rate=HALF)).values()), rtol=1e-5)
    assert_array_equal(found.active_bounds, [0, 1, 0])
    assert list(found.to_dataframe())[:3] == list(START)


def test_a_series_whose_labels_are_no_names_bounds_by_position():
    upper = pd.Series([9, 0.5, 9], list("abc"))
    assert fit([1, 1, 0.1], upper=upper).x[1] == 0.5
    assert fit({"w": [1, 1, 0.1]}, lambda t, p: decay(t, *p["w"]), upper=upper).x["w"][1] == 0.5


def test_star_arguments_take_a_sequence():
    assert_allclose(fit([1, 1, 0.1], lambda t, *p: decay(t, *p)).x, fit([1, 1, 0.1]).x)


def test_a_dict_may_bound_some_variables_of_any_call():
    def cost(x):
        return x["a"] ** 2 + jnp.sum((x["b"]["c"] - 1) ** 2) + x["b"]["d"] ** 2

    start = {"a": 3.0, "b": {"c": np.zeros(2), "d": 1.0}}
    result = jb.minimize(cost, start, lower={"a": 2}, upper={"b": {"c": 0.5}}, x_scale={"a": 2})
    assert_allclose(np.hstack(jax.tree.leaves(result.x)), [2, 0.5, 0.5, 0], atol=1e-7)


@pytest.mark.parametrize("fixed", ["rate", ["rate"], {"rate"}, {"rate": True, "base": False}])
def test_a_fixed_parameter(fixed):
    found = fit(START | {"rate": 0.5}, fixed=fixed)
    assert_matches(found, by_lmfit(YDATA, rate=HALF))
    assert found.x["rate"] == 0.5
    assert found.fixed == {"height": False, "rate": True, "base": False}
    assert not found.cov[2].any()
    assert not found.cov[:, 2].any()


def test_traced_flags_fix_alike():
    start = START | {"rate": 0.5}
    found = fit(start, ydata=np.stack([YDATA] * 2), fixed={"rate": jb.per_curve([True, False])})
    assert_matches(found[0], by_lmfit(YDATA, rate=HALF))
    assert_matches(found[1], by_lmfit(YDATA))
    assert found[0].active_bounds["rate"] == 0
    assert not found[0].cov[2].any()


def test_with_all_fixed_the_fit_is_the_start():
    found = fit(fixed=True)
    assert found.success
    assert found.x == START
    assert found.dof == 20
    assert_allclose(found.chi2, np.sum((in_numpy(TIMES, **START) - YDATA) ** 2))


def test_zeros_of_a_fixed_parameter_stay_beside_one_on_a_bound():
    found = fit(START | {"rate": 0.5}, fixed="rate", lower={"base": 0.1})
    assert_array_equal(found.cov[2], 0)
    assert np.isnan(found.stderr["base"])


def test_an_lmfit_start_brings_limits_and_vary():
    params = lmfit.create_params(height=1, rate=HALF, base={"value": 0.2, "min": 0.1})
    found = fit(params, lower=-1)
    chex.assert_trees_all_close(found.x, fit(START | {"rate": 0.5}, fixed="rate", lower=0.1).x)
    assert_matches(fit(params, lower={"base": -1}), by_lmfit(YDATA, rate=HALF))
    assert fit(params, fixed={"rate": False}).x["rate"] > 0.6
    params["base"].set(expr="height / 30")
    with pytest.raises(ValueError, match=r"'height / 30'.*tied="):
        fit(params)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_tie_is_propagated_as_lmfit_does(dtype):
    start = {"height": np.ones((), dtype), "rate": np.ones((), dtype)}
    found = fit(start, tied=TIE)
    assert found.x["base"].dtype == dtype
    expected = by_lmfit(YDATA, base={"expr": "height * rate / 30"})
    assert_matches(found, expected, rtol=1e-4 if dtype == "float64" else 1e-3)
    assert found.tied["base"]


def test_ties_may_read_ties_in_any_order_by_name_or_position():
    tied = {"rate": jax.jit(lambda base: 10 * base), "base": lambda p: p[0] / 30}
    tied["rate"] = lambda p, scale=tied["rate"]: scale(p["base"])
    found = fit([1, 0, 0], tied=tied, history=3)
    expected = by_lmfit(YDATA, base={"expr": "height / 30"}, rate={"expr": "height / 3"})
    assert_allclose(found.x, list(values_of(expected).values()), rtol=1e-5)
    assert_allclose(found.history.x[:, 1], found.history.x[:, 0] / 3)


def test_a_tie_never_leaves_its_bounds_and_then_claims_no_success():
    seen = []

    def model(t, height, rate, base):
        seen.append(base)
        return in_numpy(t, height, rate, base)

    found = fit(model=jb.black_box(model), tied=TIE, fixed="rate", upper={"base": 0.05})
    assert max(seen) <= 0.05
    assert found.status == jb.Status.STALLED


def test_a_supplied_jacobian_has_a_column_for_each_argument_in_turn():
    def jacobian(t, height, rate, base):
        return jnp.stack([jnp.exp(-rate * t), -height * t * jnp.exp(-rate * t), t * 0 + 1], 1)

    expected = by_lmfit(YDATA, base={"expr": "height * rate / 30"})
    assert_matches(fit(tied=TIE, jac=jacobian), expected)


def test_a_callback_and_a_warm_start_see_all_the_parameters():
    seen = []
    first = fit(tied=TIE, callback=lambda now: seen.append(now.x))
    assert_allclose(seen[-1]["base"], seen[-1]["height"] * seen[-1]["rate"] / 30)
    again = fit(first.x, tied=TIE, warm_start=first)
    assert again.success
    assert again.nfev < first.nfev


def test_a_failed_curve_spoils_no_gradient_of_fixed_values_or_ties():
    both = np.stack([YDATA, YDATA * np.nan])

    def outputs(rate, share):
        tied = {"base": lambda p: share * p["height"] * p["rate"]}
        found = fit(START | {"rate": rate}, ydata=both, fixed="rate", tied=tied)
        return found.x["base"][0] + found.stderr["base"][0]

    def truth(rate, share):
        column = np.exp(-rate * TIMES) + share * rate
        (height,), (squares,), *_ = np.linalg.lstsq(column[:, None], YDATA)
        return share * rate * (height + np.sqrt(squares / 19 / (column @ column)))

    h = 1e-6
    expected = [
        truth(0.7 + h, 0.1) - truth(0.7 - h, 0.1),
        truth(0.7, 0.1 + h) - truth(0.7, 0.1 - h),
    ]
    found = jax.jit(jax.grad(outputs, (0, 1)))(0.7, 0.1)
    assert_allclose(found, np.divide(expected, 2 * h), rtol=1e-5)


def test_many_starts_leave_a_fixed_parameter_alone():
    start, options = START | {"rate": 0.5}, {"solver": jb.curve_fit, "starts": 4}
    found = jb.multistart(decay, TIMES, YDATA, start, fixed="rate", lower=-1, upper=3, **options)
    assert_array_equal(found.results.x["rate"], 0.5)
    assert_matches(found.best, by_lmfit(YDATA, rate=HALF))


ROW = jb.LinearConstraint([1, 1, 0], upper=3)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"p0": None}, TypeError, "p0 is needed"),
        ({"p0": START | {"hieght": 1}}, ValueError, "p0 names 'hieght'.* nearest is 'height'"),
        ({"p0": {"height": 1}}, TypeError, "missing a required argument: 'rate'"),
        ({"p0": [1, 1, 1, 1]}, TypeError, r"\(height, rate, base\): too many"),
        ({"lower": {"rat": 0}}, ValueError, "lower names 'rat'.* nearest is 'rate'"),
        ({"p0": [1, 1, 1], "x_scale": {"bas": 1}}, ValueError, "x_scale names 'bas'.*'base'"),
        ({"fixed": ["rat"]}, ValueError, "fixed names 'rat'.* nearest is 'rate'"),
        ({"fixed": {"rate": 0.5}}, TypeError, "values to hold go in p0"),
        ({"p0": [1, 1, 1], "fixed": [0, 1, 0]}, TypeError, "fixed must be names, or True"),
        ({"fixed": "rate", "upper": 0.5}, ValueError, r"p0\['rate'\] is fixed .* its bounds"),
        ({"tied": {"bass": abs}}, ValueError, "tied names 'bass'.* nearest is 'base'"),
        ({"tied": {"base": lambda p: p["hight"]}}, ValueError, "'hight'.* nearest is 'height'"),
        ({"tied": {"base": "2 * rate"}}, TypeError, r"tied\['base'\] must be a function"),
        ({"tied": {"base": lambda rate: 2 * rate}}, TypeError, "all the parameters as one"),
        ({"tied": {"base": lambda p: TIMES}}, ValueError, r"returns shape \(20,\)"),
        ({"tied": {"base": lambda p: p["base"]}}, ValueError, "cycle: 'base' reads 'base'"),
        ({"tied": TIE | {"rate": lambda p: p["base"]}}, ValueError, "cycle: .*'rate' reads 'base'"),
        ({"tied": TIE, "fixed": "base"}, ValueError, r"fixed\['base'\] must not be tied"),
        ({"tied": TIE, "lower": 0.5}, ValueError, r"p0\['base'\] is fixed or tied"),
        ({"tied": TIE, "constraints": ROW}, ValueError, r"row 0 .* p0\['base'\], which is tied"),
    ],
)
def test_bad_input_is_named(options, kind, message):
    with pytest.raises(kind, match=message):
        fit(**options)
