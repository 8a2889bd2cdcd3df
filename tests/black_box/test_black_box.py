import math
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import ROSENBROCK_BOX, ROSENBROCK_START, rosenbrock

import jaxbound as jb
from jaxbound._api.methods import METHODS

SCALAR_METHODS = [name for name in METHODS if name != "lm"]
TIMES = np.linspace(0, 3, 9)
CURVES = np.array([[2.0], [1.0], [3.0]]) * np.exp(-TIMES)[None] + 0.02 * np.sin(7 * TIMES)[None]


class Recorded:
    """A function that JAX cannot trace, and the points at which it was called."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        assert type(x) is np.ndarray
        self.points.append(x.copy())
        value = self.function(x, *args)
        x[...] = np.nan  # Old code does write to its argument.
        return value


def box_for(method):
    return ROSENBROCK_BOX if METHODS[method].takes_bounds else {}


def decay(times, params):
    return np.array([params[0] * math.exp(-params[1] * time) for time in times])


@pytest.mark.parametrize("method", SCALAR_METHODS)
def test_every_method_calls_it_nfev_times_inside_the_box(method):
    fun, box = Recorded(rosenbrock), box_for(method)
    result = jb.minimize(jb.black_box(fun), ROSENBROCK_START, method=method, **box)
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.25] if box else 1, atol=1e-6)
    assert len(fun.points) == result.nfev
    assert not box or np.all((fun.points >= box["lower"]) & (fun.points <= box["upper"]))


@pytest.mark.parametrize("method", SCALAR_METHODS)
def test_ask_and_tell_visits_the_same_points(method):
    fun, box = Recorded(rosenbrock), box_for(method)
    expected = jb.minimize(jb.black_box(fun), ROSENBROCK_START, method=method, **box)
    solve, asked = jb.AskTell(ROSENBROCK_START, method=method, **box), []
    while not solve.done:
        assert solve.result().status == jb.Status.RUNNING
        asked.append(solve.ask())
        np.testing.assert_array_equal(solve.ask(), asked[-1])
        solve.tell(rosenbrock(asked[-1]))
    np.testing.assert_array_equal(asked, fun.points)
    np.testing.assert_array_equal(solve.result().x, expected.x)


@pytest.mark.parametrize("together", [False, True])
def test_gradient_supplied_on_the_host(together):
    slope = scipy.optimize.rosen_der
    fun = Recorded((lambda x: (rosenbrock(x), slope(x))) if together else rosenbrock)
    result = jb.minimize(
        jb.black_box(fun), ROSENBROCK_START, grad=together or slope, **ROSENBROCK_BOX
    )
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-8)
    assert len(fun.points) == result.nfev == result.ngev


def test_arguments_arrive_as_they_were_given():
    settings, seen = {"target": [1.0, 2.0], "label": "run"}, []

    def fun(x, given):
        seen.append(given)
        return float(np.sum((x["a"] - given["target"]) ** 2))

    result = jb.minimize(jb.black_box(fun), {"a": np.zeros(2)}, (settings,), method="bfgs")
    np.testing.assert_allclose(result.x["a"], [1, 2], atol=1e-7)
    assert all(given is settings for given in seen)


@pytest.mark.parametrize("rows", [0, slice(None)])
def test_as_a_model(rows):
    calls = []
    model = jb.black_box(lambda times, params: calls.append(1) or decay(times, params))
    fit = jb.curve_fit(model, TIMES, CURVES[rows], [1.0, 0.5], lower=0)
    assert np.all(fit.success)
    assert len(calls) == np.sum(fit.nfev)
    params, cov = scipy.optimize.curve_fit(lambda t, *p: decay(t, p), TIMES, CURVES[0], [1, 0.5])
    np.testing.assert_allclose(fit.x.reshape(-1, 2)[0], params, rtol=1e-6)
    np.testing.assert_allclose(fit.cov.reshape(-1, 2, 2)[0], cov, rtol=1e-4)


def test_a_batch_larger_than_the_pool_calls_nothing_for_an_idle_lane():
    fun = Recorded(lambda x, target: math.cosh(x[0] - target) + (x[1] - x[0]) ** 2)
    targets = np.linspace(-1, 2, 101)

    def solve(target):
        return jb.minimize(jb.black_box(fun), np.ones(2), (target,), lower=0, method="bfgs")

    result = jax.jit(jax.vmap(solve))(targets)
    assert result.success.all()
    np.testing.assert_allclose(result.x[:, 0], np.maximum(targets, 0), atol=1e-6)
    assert len(fun.points) == result.nfev.sum()


def test_a_residual_under_jit_needs_its_shape():
    def solve(curve, shape):
        box = jb.black_box(lambda p, y: decay(TIMES, p) - y, shape=shape)
        return jb.least_squares(box, [1.0, 0.5], (curve,)).x

    solve = jax.jit(solve, static_argnums=1)
    with pytest.raises(ValueError, match="shape="):
        solve(CURVES[0], None)
    np.testing.assert_allclose(solve(decay(TIMES, [2, 1]), 9), [2, 1], rtol=1e-9)


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_keeps_its_traceback_and_the_best_result(kind):
    values = []

    def simulator(x):
        if len(values) == 45:
            raise kind
        values.append(rosenbrock(x))
        return values[-1]

    box = jb.black_box(simulator)
    with pytest.raises(kind) as caught:
        jb.minimize(box, ROSENBROCK_START, method="bfgs", **ROSENBROCK_BOX)
    assert traceback.extract_tb(caught.tb)[-1].name == "simulator"
    assert box.interrupted_result.status == jb.Status.STOPPED
    assert box.interrupted_result.fun == pytest.approx(min(values), rel=1e-5)


def test_what_cannot_work_is_refused():
    box = jb.black_box(lambda x, shift=0: rosenbrock(x - shift))
    with pytest.raises(TypeError, match=r"cannot be differentiated.*black box"):
        jax.grad(lambda s: jb.minimize(box, np.zeros(2), (s,), method="bfgs").fun)(1.0)
    with pytest.raises(TypeError, match="wrap the whole objective"):
        jb.minimize(lambda x: box(x) + jnp.sum(x), np.zeros(2))
    with pytest.raises(ValueError, match="jvp"):
        jb.minimize(box, np.zeros(2), grad="jvp")
    with pytest.raises(ValueError, match="must return a scalar"):
        jb.minimize(jb.black_box(np.square), np.zeros(2), method="bfgs")
    with pytest.raises(TypeError, match="black_box"):
        jb.minimize(lambda x: math.exp(x[0]), np.zeros(2))


def test_telling_out_of_turn_or_badly_changes_nothing():
    solve = jb.AskTell(ROSENBROCK_START, method="bfgs", **ROSENBROCK_BOX)
    with pytest.raises(RuntimeError, match="must follow ask"):
        solve.tell(1.0)
    while not solve.done:
        x = solve.ask()
        with pytest.raises(ValueError, match="scalar"):
            solve.tell(x)
        if solve.result().nfev == 1:
            with pytest.raises(ValueError, match="every value or with none"):
                solve.tell(rosenbrock(x))
        solve.tell(rosenbrock(x), scipy.optimize.rosen_der(x))
    np.testing.assert_allclose(solve.result().x, [0.5, 0.25], atol=1e-8)
    with pytest.raises(RuntimeError, match="ended"):
        solve.ask()


def test_lm_is_told_residuals():
    solve = jb.AskTell([1.0, 0.5], method="lm")
    while not solve.done:
        solve.tell(decay(TIMES, solve.ask()) - decay(TIMES, [2, 1]))
    np.testing.assert_allclose(solve.result().x, [2, 1], rtol=1e-9)
