"""Data as users hold them give the result of the clean array, or a message that says why not."""

from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import DECAY_BOX, DECAY_START, DECAY_TIMES, decay, decay_counts

import jaxbound as jb
from jaxbound._api.arguments import convert_args
from jaxbound._fitting.data import check_curves, convert_xdata
from jaxbound._fitting.noise import Noise

COUNTS = decay_counts()
SIGMA = np.arange(1.0, 13.0)
ALL = np.ones(12, bool)
GAPS = np.isin(np.arange(12), [2, 7])
TIMESTAMPS = 1.7e9 + 60 * DECAY_TIMES
GAUSSIAN = Noise("linear", 1.0)
SINGLE = np.dtype(np.float32)


def fit(**changes):
    given = {"model": decay, "xdata": DECAY_TIMES, "ydata": COUNTS, "p0": DECAY_START}
    return jb.curve_fit(**(given | {"sigma": SIGMA, "mask": ALL} | DECAY_BOX | changes))


def assert_same_fit(one, other):
    assert np.all(one.success)
    assert_allclose(one.x, other.x, rtol=1e-7)
    assert_allclose(one.stderr, other.stderr, rtol=1e-6)
    assert_array_equal(one.dof, other.dof)


def read_only(array):
    view = array.view()
    view.flags.writeable = False
    return view


FORMS = {
    "list": lambda array: array.tolist(),
    "tuple": lambda array: tuple(array.tolist()),
    "jax": jnp.asarray,
    "series": lambda array: pd.Series(array, index=np.arange(array.size)[::-1]),
    "nullable": lambda array: pd.Series(array, dtype="Float64"),
    "index": pd.Index,
    "objects": lambda array: array.astype(object),
    "decimals": lambda array: np.array([Decimal(value) for value in array]),
    "unsigned": lambda array: array.astype(np.uint16),
    "big-endian": lambda array: array.astype(">f8"),
    "big-endian integers": lambda array: array.astype(">i2"),
    "strided": lambda array: np.repeat(array[::-1], 2)[::-2],
    "read-only": read_only,
    "nothing masked": np.ma.array,
}


@pytest.fixture(scope="module")
def clean():
    return fit()


@pytest.fixture(scope="module")
def with_gaps():
    return fit(mask=~GAPS)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_input_in_another_form(form, clean):
    inputs = {"xdata": DECAY_TIMES, "ydata": COUNTS, "sigma": SIGMA, "p0": DECAY_START} | DECAY_BOX
    assert_same_fit(fit(**{name: form(array) for name, array in inputs.items()}), clean)


def test_table_of_curves_with_missing_cells(clean, with_gaps):
    table = pd.DataFrame([COUNTS, np.where(GAPS, np.nan, COUNTS)]).astype("Int64")
    fits = fit(ydata=table, mask=table.notna())
    assert_allclose(fits.x, [clean.x, with_gaps.x], rtol=1e-7)


def hidden(array):
    return np.ma.array(np.where(GAPS, -9999, array), mask=GAPS)


@pytest.mark.parametrize(
    "masked",
    [
        {"ydata": hidden(COUNTS)},
        {"ydata": hidden(COUNTS), "mask": None},
        {"ydata": list(hidden(COUNTS))},
        {"xdata": hidden(DECAY_TIMES)},
        {"xdata": hidden(DECAY_TIMES.astype(int))},
        {"sigma": hidden(SIGMA)},
        {"mask": np.ma.array(ALL, mask=GAPS)},
        {"ydata": np.ma.array(COUNTS, mask=DECAY_TIMES == 2), "mask": list(DECAY_TIMES != 7)},
    ],
    ids="+".join,
)
def test_masked_arrays_are_honoured(masked, with_gaps):
    assert_same_fit(fit(**masked), with_gaps)


@pytest.mark.parametrize("axis", [0, 1])
def test_one_masked_coordinate_masks_its_point(axis):
    xdata = np.ma.stack([DECAY_TIMES, hidden(DECAY_TIMES)], axis)
    assert_array_equal(
        check_curves((12,), SINGLE, GAUSSIAN, xdata, COUNTS, None, None, None).mask, ~GAPS
    )


def test_xdata_keeps_its_structure_and_integers():
    key = jax.random.key(0)
    given = {"grid": [[1, 2], [3, 4]], "steps": range(3), "bins": np.uint8([3]), "key": key}
    xdata = convert_xdata(given | {"order": 2, "kind": "log", "times": DECAY_TIMES}, SINGLE)
    assert_array_equal(xdata["grid"], given["grid"])
    assert xdata["steps"].dtype == np.int64
    assert -xdata["bins"] == -3
    assert xdata["times"].dtype == np.float32
    assert (xdata["order"], xdata["kind"]) == (2, "log")
    assert xdata["key"] is key


@pytest.mark.parametrize("form", ["series", "nullable", "big-endian", "strided", "objects"])
def test_args_in_another_form(form):
    result = jb.minimize(lambda x, y: jnp.sum((x - y) ** 2), 0.0, args=(FORMS[form](COUNTS),))
    assert_allclose(result.x, COUNTS.mean())


def test_args_that_are_not_numbers_stay_as_they_are():
    names = np.array(["a", "b"])
    assert convert_args((names, 3, "mode", None))[0] is names
    assert convert_args((3, "mode", None)) == (3, "mode", None)


@pytest.mark.parametrize("x64", [True, False])
def test_float32_solve_of_float64_data(x64, clean):
    with jax.enable_x64(x64):
        result = fit(p0=DECAY_START.astype(np.float32) if x64 else DECAY_START)
    assert result.success
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} <= {"float32", "int32", "bool"}
    assert_allclose(result.x, clean.x, rtol=1e-3)


def test_timestamps_in_float32_warn_at_the_call():
    with pytest.warns(UserWarning, match="xdata loses digits in float32.*Subtract") as caught:
        fit(xdata=TIMESTAMPS, p0=DECAY_START.astype(np.float32))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("xdata", "cause"),
    [
        (TIMESTAMPS.astype(int), "offset"),
        (np.stack([DECAY_TIMES, TIMESTAMPS]), "offset"),
        (np.stack([DECAY_TIMES, TIMESTAMPS], axis=1), "offset"),
        (1.7e9 + 10 * np.arange(200_000.0), "offset"),
        ({"time": TIMESTAMPS}, r"xdata\['time'\]"),
        (1e40 * DECAY_TIMES, "units"),
        (1e-45 * DECAY_TIMES, "units"),
    ],
)
def test_spoiled_coordinates_warn(xdata, cause):
    with pytest.warns(UserWarning, match=cause):
        convert_xdata(xdata, SINGLE)
    convert_xdata(xdata, np.dtype(np.float64))


@pytest.mark.parametrize(
    "xdata",
    [
        TIMESTAMPS - TIMESTAMPS[0],
        np.linspace(6558, 6568, 500),
        np.linspace(2000, 2020, 240),
        np.logspace(-30, 30),
        np.full(5, 0.1),
        np.random.default_rng(0).normal(size=(3, 10_000)),
    ],
)
def test_ordinary_coordinates_do_not_warn(xdata):
    assert_allclose(convert_xdata(xdata, SINGLE), xdata, rtol=1e-7)


def test_only_the_points_in_use_decide_whether_ydata_is_spoiled():
    def check(ydata, mask):
        return check_curves((12,), SINGLE, GAUSSIAN, None, ydata, None, mask, None)

    with pytest.warns(UserWarning, match="ydata loses digits"):
        check(np.where(GAPS, 0, 1e9 + decay_counts(100)), ~GAPS)
    assert check(np.where(GAPS, 1e300, COUNTS), ~GAPS).batch == ()
    one_flat_curve = np.stack([COUNTS, COUNTS, 1e9 + COUNTS])
    assert check(one_flat_curve, None).batch == (3,)


def test_args_that_do_not_survive_without_x64():
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match=r"args\[1\] loses digits"):
            convert_args((COUNTS, TIMESTAMPS))
        with pytest.raises(ValueError, match=r"args\[0\] holds integers too large"):
            convert_args(np.array([2**40]))
        with pytest.raises(ValueError, match="xdata holds integers too large"):
            convert_xdata(np.array([2**40]), SINGLE)


def test_empty_batch():
    fits = fit(ydata=np.zeros((0, 12)))
    assert fits.x.shape == (0, 3)
    assert fits.cov.shape == (0, 3, 3)


def test_fewer_points_than_parameters():
    result = fit(mask=DECAY_TIMES < 2)
    assert result.success
    assert_allclose(result.residual, 0, atol=1e-5)
    assert result.dof == 0
    assert not np.isfinite(result.stderr).any()


def test_no_point_left():
    assert fit(mask=~ALL).status == jb.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"xdata": [], "ydata": []}, ValueError, "no values"),
        ({"ydata": COUNTS[:, None]}, ValueError, r"ydata has shape \(12, 1\)"),
        ({"ydata": COUNTS[:-1]}, ValueError, r"ydata has shape \(11,\)"),
        ({"ydata": decay_counts(5).T}, ValueError, "batch axes come first"),
        ({"xdata": DECAY_TIMES[:, None]}, ValueError, r"output shape \(12, 1\)"),
        ({"sigma": SIGMA[:, None]}, ValueError, r"sigma has shape \(12, 1\)"),
        ({"mask": ALL[:, None]}, ValueError, r"mask has shape \(12, 1\)"),
        ({"mask": ALL[:5], "ydata": hidden(COUNTS)}, ValueError, r"mask has shape \(5,\)"),
        ({"mask": np.arange(12)}, TypeError, "mask must be True for the points to use"),
        ({"sigma": np.diag(SIGMA)}, ValueError, "covariance matrix"),
        ({"sigma": SIGMA - 1}, ValueError, r"sigma\[0\] must be positive, but is 0"),
        ({"sigma": -1.0}, ValueError, "sigma must be positive"),
        ({"sigma": SIGMA - 1, "mask": np.ones((2, 12), bool)}, ValueError, r"sigma\[0\] must"),
        ({"loss": "poisson"}, ValueError, "sigma cannot be used"),
        ({"loss": "poisson", "sigma": None, "ydata": -COUNTS}, ValueError, r"ydata\[0\] must not"),
        ({"ydata": COUNTS + 1j}, TypeError, "ydata is complex, but the model"),
        ({"model": lambda t, p: 1j * decay(t, p)}, TypeError, "model returns complex"),
        ({"model": lambda t, p: p[0]}, ValueError, "the model returns a scalar"),
        ({"ydata": [[1.0, 2.0], [3.0]]}, TypeError, "ydata must be a rectangular array"),
        ({"ydata": pd.Series(list("123"))}, TypeError, "ydata must be real numbers"),
        ({"xdata": pd.date_range("2024", periods=12)}, TypeError, "xdata.*subtract an origin"),
        (
            {"xdata": np.ma.masked_equal([0.0, 1.0], 0), "model": lambda t, p: p[0] * SIGMA},
            ValueError,
            "pass mask=",
        ),
        ({"p0": np.ma.masked_equal(DECAY_START, 1)}, ValueError, "p0 must not have masked"),
    ],
)
def test_unusable_data_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        fit(**changes)
