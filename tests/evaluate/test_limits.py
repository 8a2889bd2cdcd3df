"""Models whose values are finite where plain autodiff gives NaN, or whose integers wrap round."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from kernels import on_kernel_alone
from numpy.testing import assert_allclose

import jaxbound as jb
from jaxbound._core.program import trace
from jaxbound._evaluate.integers import without_wrapping
from jaxbound._evaluate.limits import with_limits

DOSES, WIDE = np.append(0, np.logspace(-2, 2, 15)), np.linspace(0, 2000, 401)
with np.errstate(divide="ignore"):
    LOG_DOSES = np.log10(DOSES)

# Each is written for NumPy or JAX, with its abscissae and parameters.
MODELS = {
    "power law": (lambda x, p, xp: (x / p[0]) ** p[1], DOSES, [2, 0.6]),
    "root": (lambda x, p, xp: xp.sqrt(p[0] * x) + p[1], DOSES, [2, 0.6]),
    "Hill": (lambda x, p, xp: p[0] / (1 + (p[1] / x) ** p[2]), DOSES, [3, 1.5, 0.8]),
    "falling Hill": (lambda x, p, xp: p[0] / (1 + (x / p[1]) ** p[2]), DOSES, [3, 1.5, -1.2]),
    "Hill by logarithms": (
        lambda x, p, xp: p[0] / (1 + xp.exp(p[2] * (xp.log(p[1]) - xp.log(x)))),
        DOSES,
        [3, 1.5, 0.8],
    ),
    "logarithms of doses": (
        lambda x, p, xp: p[0] / (1 + 10 ** ((p[1] - x) * p[2])),
        LOG_DOSES,
        [3, 0.2, 0.8],
    ),
    "stretched decay": (lambda x, p, xp: xp.exp(-((x / p[0]) ** p[1])), DOSES, [2, 0.6]),
    "Chapman-Richards": (lambda x, p, xp: (1 - xp.exp(-p[0] * x)) ** p[1], DOSES, [0.3, 0.6]),
    "onset": (lambda x, p, xp: xp.maximum(x - p[0], 0) ** p[1], DOSES, [0.7, 0.6]),
    "onset by where": (
        lambda x, p, xp: xp.where(x > p[0], p[1] * (x - p[0]) ** p[2], 0),
        DOSES,
        [0.7, 2, 0.6],
    ),
    "sinc": (lambda x, p, xp: xp.where(x == 0, 1, xp.sin(p[0] * x) / (p[0] * x)), DOSES, [0.3]),
    "radius": (
        lambda x, p, xp: xp.linalg.norm(x[None] / p[:, None], axis=0),
        DOSES,
        [2, 0.6],
    ),
    "Cole": (lambda x, p, xp: abs(1 / (1 + (1j * x * p[0]) ** p[1])), DOSES, [2, 0.6]),
    "point by point": (
        lambda x, p, xp: xp.stack([(one / p[0]) ** p[1] for one in [*x[:2], 0.0]]),
        DOSES,
        [2, 0.6],
    ),
    "Arrhenius": (lambda x, p, xp: p[0] * xp.exp(-p[1] / x), DOSES, [2, 0.6]),
    "logistic": (lambda x, p, xp: p[0] / (1 + xp.exp(-p[1] * (x - p[2]))), WIDE, [1e6, 0.9, 1201]),
    "Fermi": (lambda x, p, xp: p[0] / (xp.exp((x - p[1]) / p[2]) + 1), WIDE, [10, 301, 2]),
    "Gompertz": (lambda x, p, xp: xp.exp(-p[0] * xp.exp(p[1] * (1201 - x))), WIDE, [0.5, 0.7]),
    "Richards": (
        lambda x, p, xp: (1 + p[0] * xp.exp(p[1] * (1201 - x))) ** -p[2],
        WIDE,
        [2, 0.7, 1.3],
    ),
    "sech": (lambda x, p, xp: p[0] / xp.cosh((x - 1201) / p[1]) ** 2, WIDE, [2, 1.5]),
}


def limited(function, p):
    program, constants = trace(function, p)
    return lambda p: with_limits(program)(constants, p)


def differences(function, p, step=1e-7):
    with np.errstate(all="ignore"):
        steps = step * np.diag(p)
        return np.stack([(function(p + h) - function(p - h)) / (2 * h.sum()) for h in steps], -1)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", MODELS)
def test_derivatives_are_right_in_both_modes_and_finite_to_second_order(name, dtype):
    model, x, p = MODELS[name]
    truth = differences(lambda p: model(x, p, np), np.array(p, float))
    p = jnp.asarray(p, dtype)
    function = limited(lambda p: model(jnp.asarray(x, dtype), p, jnp), p)
    forward, reverse = jax.jacfwd(function), jax.jacrev(function)
    second = jax.jacrev(lambda p: forward(p).sum(0)), jax.jacfwd(lambda p: reverse(p).sum(0))

    def derivatives(p):
        return [one(p) for one in (forward, reverse, *second)]

    # Each model meets each engine, and each engine meets both precisions.
    if (list(MODELS).index(name) % 2 == 0) == (dtype == "float32"):
        found = on_kernel_alone(derivatives, p)
    else:
        found = jax.device_get(jax.jit(derivatives)(p))
    size = np.abs(truth).max(axis=0, keepdims=True)
    for jacobian in found[:2]:
        assert_allclose(jacobian / size, truth / size, atol=1e-3)
    assert np.isfinite(found[2:]).all()
    assert_allclose(found[2], found[3], rtol=1e-2, atol=1e-4 * np.abs(found[2]).max())


def test_a_pole_of_the_variables_gets_no_false_zero():
    logarithms = np.log([[0.2, 0.5], [0.7, 0.1]])

    def likelihood(w):
        return jnp.sum(jnp.exp(jnp.log(w)[None] + logarithms))

    weights = jnp.array([1.0, 0.0])
    assert np.isnan(jax.grad(limited(likelihood, weights))(weights)[1])


def test_ordinary_models_are_left_as_they_are():
    for model in (
        lambda p: p[0] * jnp.exp(-((DOSES - p[1]) ** 2) / (2 * p[2] ** 2)),
        lambda p: p[0] * jnp.exp(-DOSES * p[1]) + p[2] * (1 - jnp.exp(-DOSES / p[1])),
        lambda p: p[0] * DOSES / (p[1] + DOSES) + 1 / (1 + ((DOSES - p[2]) / p[1]) ** 2),
    ):
        program, _ = trace(model, jnp.ones(3))
        assert with_limits(program) is program


def test_data_that_happen_to_be_zero_keep_their_derivative():
    def slope_at(x):
        function = limited(lambda p: 1 / (1 + jnp.exp(-p[0] * x)), jnp.ones(1))
        return function(jnp.array([3.0])).sum()

    assert_allclose(jax.grad(slope_at)(jnp.zeros(2)), 3 / 4)


@pytest.mark.parametrize(("name", "dtype"), [("Hill", "float32"), ("Fermi", "float64")])
def test_fits_and_their_derivatives(name, dtype):
    model, x, real = MODELS[name]
    with np.errstate(all="ignore"):
        y = np.random.default_rng(0).normal(model(x, real, np), 0.02)
        truth = scipy.optimize.least_squares(lambda p: model(x, p, np) - y, real, xtol=1e-14).x
    start = np.multiply(real, 1.01).astype(dtype)

    def fit(scale):
        found = jb.curve_fit(lambda x, p: model(x, p, jnp), x, scale * y.astype(dtype), start)
        return found.x[0], found

    rate, found = jax.jit(jax.grad(fit, has_aux=True))(np.ones((), dtype))
    assert found.success
    assert np.all(np.abs(found.x - truth) < found.stderr / 20)
    assert_allclose(rate, truth[0], rtol=1e-3)  # The height is in proportion to the data.


def test_minimize_meets_the_same_limits():
    model, x, real = MODELS["stretched decay"]
    y = model(x, real, np)
    result = jb.minimize(lambda p: jnp.sum((model(x, p, jnp) - y) ** 2), [1.0, 0.5], lower=0.1)
    assert result.success
    assert_allclose(result.x, real, rtol=1e-6)


def test_integers_that_would_wrap_round_come_out_right_and_indices_still_index():
    kelvin, table = np.arange(300, 1000, 25), jnp.array([0.0, 70, -40], "float32")

    def radiated(kelvin, p):
        return p[0] * (kelvin**4 - kelvin * kelvin * kelvin * 290) + p[1] * table[kelvin * 7 % 3]

    y = 5e-8 * (kelvin**4 - kelvin**3 * 290) + 2 * np.asarray(table)[kelvin * 7 % 3]
    with jax.enable_x64(False):
        fit = jb.curve_fit(radiated, kelvin, y, [1e-8, 0])
    assert fit.success
    assert_allclose(fit.x, [5e-8, 2], rtol=1e-4)


@pytest.mark.parametrize(
    "terms",
    [
        lambda k, xp: k[:, None] ** xp.arange(3, 5)[None],
        lambda k, xp: xp.vander(k, 5)[:, :2],
        lambda k, xp: xp.stack([k**4 // 1000 + 1, k], 1),
    ],
)
def test_integers_come_out_as_in_64_bits(terms):
    kelvin = np.arange(300, 1000, 25)
    with jax.enable_x64(False):
        program = trace(lambda p: terms(jnp.asarray(kelvin, "int32"), jnp) @ p, jnp.ones(2))
        program, constants = without_wrapping(*program, jnp.ones(2))
        assert_allclose(program(constants, jnp.ones(2)), terms(kelvin, np).sum(1), rtol=1e-6)


def test_integers_that_do_not_wrap_stay_exact():
    def residual(p, year):
        return p[0] * (year * year - 40_000**2) - np.float32([80_001, 160_004])

    result = jb.least_squares(residual, np.float32([3]), args=(np.int32([40_001, 40_002]),))
    assert_allclose(result.x, 1, rtol=1e-6)


@pytest.mark.parametrize("setting", [False, True])
def test_a_reverse_rule_is_used_however_jax_represents_it(setting):
    before = jax.config.jax_custom_vjp3
    jax.config.update("jax_custom_vjp3", setting)
    try:
        softplus = jax.custom_vjp(lambda x: jnp.logaddexp(x, 0.0))
        softplus.defvjp(lambda x: (softplus(x), x), lambda x, g: (g * jax.nn.sigmoid(x),))
        t = np.arange(9.0)
        fit = jb.curve_fit(
            lambda t, p: softplus(p[0] * t + p[1]), t, np.logaddexp(t - 3, 0), [1, 1]
        )
    finally:
        jax.config.update("jax_custom_vjp3", before)
    assert_allclose(fit.x, [1, -3], rtol=1e-6)
