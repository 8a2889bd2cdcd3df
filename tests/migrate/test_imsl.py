import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from problems import ROSENBROCK_START, rosenbrock
from scipy.optimize import rosen_der

from jaxbound import imsl

pytestmark = pytest.mark.filterwarnings("ignore:JAX cannot trace this function")

BOX = 0, [-2, -1], [0.5, 2]
ROWS = 0, [[-1, -2, -2], [1, 2, 2]], [0, 72], [0, 0, 0], [20, 11, 42]


def untraceable(function):
    return lambda x: float(function(np.asarray(x)))


def bowl(x):
    return float(np.sum((x - [1, -2]) ** 2))


def bowl_slope(x):
    return 2 * (x - [1, -2])


def volume(x):
    return -x[0] * x[1] * x[2]


def volume_slope(x):
    return [-x[1] * x[2], -x[0] * x[2], -x[0] * x[1]]


@pytest.mark.parametrize(
    "functions", [(rosenbrock, None), (rosenbrock, rosen_der), (untraceable(rosenbrock), None)]
)
def test_bcong_example(functions):
    record = imsl.bcong(*functions, *BOX, xguess=ROSENBROCK_START)
    assert (record.code, record.x[0], type(record.x)) == (0, 0.5, np.ndarray)
    np.testing.assert_allclose([record.x[1], record.fvalue], 0.25, atol=1e-7)
    assert 0 < record.iparam[2] < record.iparam[3] <= 40
    np.testing.assert_allclose(record.hessian, [[1, 0], [0, 200]], rtol=1e-3)


@pytest.mark.parametrize(
    ("bounds", "x", "xlb"),
    [
        ((1, None, None), [1, 0], [0, 0]),
        ((2, None, None), [0, -2], [-np.inf, -np.inf]),
        ((3, [-1, 99], [0.5]), [0.5, -1], [-1, -1]),
    ],
)
def test_bcong_bound_types(bounds, x, xlb):
    iparam, rparam = imsl.u4inf()
    iparam[5] = 1
    record = imsl.bcong(bowl, bowl_slope, *bounds, xguess=[0, 0], iparam=iparam, rparam=rparam)
    np.testing.assert_allclose(record.x, x, atol=1e-5)
    np.testing.assert_array_equal(record.xlb, xlb)


@pytest.mark.parametrize(("index", "code"), [(2, 3), (3, 4), (4, 5)])
def test_bcong_limits_are_fatal(index, code):
    iparam, _ = imsl.u4inf()
    iparam[index] = 4
    with pytest.raises(imsl.ImslError, match=f"code {code}") as caught:
        imsl.bcong(rosenbrock, rosen_der, *BOX, xguess=ROSENBROCK_START, iparam=iparam)
    record = pickle.loads(pickle.dumps(caught.value)).record
    assert (record.code, record.iparam[index]) == (code, 4)
    assert record.fvalue < 24.2


def test_bcong_other_exits():
    with pytest.raises(imsl.ImslError, match="code 6"):
        imsl.bcong(lambda x: -x.sum(), lambda x: -np.ones(2), 1, None, None, xguess=[1, 1])
    _, rparam = imsl.u4inf()
    rparam[1] = 0.5
    with pytest.warns(imsl.ImslWarning, match="code 7"):
        imsl.bcong(rosenbrock, rosen_der, *BOX, xguess=ROSENBROCK_START, rparam=rparam)
    with pytest.warns(imsl.ImslWarning, match="code 8"):
        assert imsl.bcong(bowl, lambda x: -bowl_slope(x), *BOX).code == 8
    with pytest.raises(ValueError, match="ibtype"):
        imsl.bcong(bowl, None, 4, [0, 0], [1, 1])


@pytest.mark.parametrize(
    "functions", [(volume, None), (volume, volume_slope), (untraceable(volume), None)]
)
def test_lcong_example(functions):
    record = imsl.lcong(*functions, *ROWS, xguess=[10, 10, 10], acc=0)
    np.testing.assert_allclose([*record.sol, record.obj], [20, 11, 15, -3300], rtol=1e-14)
    assert (record.info, record.nact, record.iact.tolist()) == (1, 3, [7, 2, 6])
    np.testing.assert_allclose(record.alamda, [-80, -110, -55], rtol=1e-6)
    assert record.maxfcn <= 7


def test_lcong_numbers_lower_bounds_and_prints(capsys):
    rows = 1, [[1, 0, -1], [1, 1, 1]], [0, 100], [1, 2, 0], [9, 9, 9]
    record = imsl.lcong(lambda x: x @ x, lambda x: 2 * x, *rows, xguess=[5, 5, 5], iprint=-1)
    assert dict(zip(record.iact, record.alamda, strict=True)) == pytest.approx(
        {1: -2, 3: -4, 4: -4}
    )
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("Iteration 1", "RESKT", "info 1"))


@pytest.mark.parametrize(
    ("rows", "info"),
    [
        ((0, *ROWS[1:3], [0, 12, 0], ROWS[4]), 4),
        ((2, ROWS[1], [0, 72], *ROWS[3:]), 5),
        ((1, ROWS[1], [-999, 999], *ROWS[3:]), 6),
        ((0, ROWS[1], [-80, 72], *ROWS[3:]), 7),
        (ROWS, 8),
        ((1, ROWS[1], [-30, 72], [2, 3, 0], [2, 3, 42]), 9),
    ],
)
def test_lcong_fatal_exits(rows, info):
    with pytest.raises(imsl.ImslError, match=f"info {info}") as caught:
        imsl.lcong(volume, volume_slope, *rows, xguess=[10, 10, 10], maxfcn=2)
    assert caught.value.record.info == info
    if info == 9:
        np.testing.assert_allclose(caught.value.record.sol, [2, 3, 11])


def test_lcong_lesser_exits():
    wrong = imsl.lcong(volume, lambda x: -np.array(volume_slope(x)), *ROWS, xguess=[10, 10, 10])
    assert wrong.info == 3
    fun, slope = lambda x: np.sum(np.exp(x)), np.exp
    assert imsl.lcong(fun, slope, 1, [[1, 3, 7]], [math.pi], None, None, acc=0).info == 2


@pytest.mark.parametrize("fcn", [rosenbrock, untraceable(rosenbrock)])
def test_umcgf_example(fcn):
    record = imsl.umcgf(fcn, 0.2, xguess=ROSENBROCK_START, gradtl=1e-6)
    np.testing.assert_allclose(record.x, 1, atol=3e-3)
    assert record.code == 0
    assert record.g @ record.g <= 1e-6


def test_umcgf_exits():
    with pytest.raises(imsl.ImslError, match="code 3"):
        imsl.umcgf(untraceable(rosenbrock), 0.2, xguess=ROSENBROCK_START, maxfn=30)
    with pytest.raises(imsl.ImslError, match="code 1"):
        imsl.umcgf(lambda x: jnp.abs(x[0] - 1 / 3) + jnp.abs(x[0] - x[1]), 1, xguess=[2, 1])
    with pytest.warns(imsl.ImslWarning, match="code 4"):
        # The values of a quartic stop changing long before its gradient could round to zero.
        record = imsl.umcgf(
            lambda x: 1 + (x[0] - 1) ** 4 + 3 * (x[0] - x[1]) ** 4, 1, xguess=[0, 2], gradtl=0
        )
    assert record.g @ record.g < 1e-12
    with pytest.raises(ValueError, match="xguess is needed"):
        imsl.umcgf(rosenbrock, 0.2)


@pytest.mark.filterwarnings("ignore:UMCGF, code 4")
@pytest.mark.parametrize("wrap", [lambda fcn: fcn, untraceable])
@pytest.mark.parametrize("floor", [0, 3])
def test_umcgf_without_a_tolerance_goes_on_until_the_value_stops_falling(wrap, floor):
    fcn = wrap(lambda x: floor + rosenbrock(x * np.array([3, 7])))
    record = imsl.umcgf(fcn, 0.2, xguess=[-0.4, 0.1], gradtl=0)
    assert record.code in (0, 4)
    assert record.fvalue == pytest.approx(floor, abs=1e-14)
    np.testing.assert_allclose(record.x, [1 / 3, 1 / 7], atol=1e-7)
