"""Starts with leaves that are no variables: Equinox's and Flax's modules, and plain pytrees."""

import pickle
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from flax import linen
from jax.flatten_util import ravel_pytree

import jaxbound as jb
from jaxbound._api.variables import flatten_start

KEY = jax.random.key(0)
T = np.linspace(0.1, 1, 6)


class Scaled(eqx.Module):
    """Linear in its weights, so that NumPy's least squares is the truth."""

    weight: jax.Array
    bias: jax.Array
    activation: Callable
    power: int = 2
    unit: str = "mV"
    dropout: eqx.nn.Dropout = eqx.field(default_factory=lambda: eqx.nn.Dropout(0.3, inference=True))
    key: jax.Array | None = None

    def __call__(self, t):
        assert type(self.power) is int
        return self.dropout(self.weight * self.activation(t**self.power) + self.bias)


def scaled(activation=jnp.tanh, dtype=np.float64, **others):
    return Scaled(jnp.ones((), dtype), jnp.zeros((), dtype), activation, **others)


Y = 3 * np.tanh(T**2) + 1 + 0.01 * np.cos(20 * T)


def design(activation=np.tanh):
    return np.stack([activation(T**2), np.ones_like(T)], axis=1)


def truth(activation=np.tanh, y=Y):
    return np.linalg.lstsq(design(activation), y)[0]


def misfit(model, y=Y):
    return model(T.astype(model.weight.dtype)) - y


def cost(model):
    return jnp.sum(misfit(model) ** 2)


def weights(model):
    return np.stack([model.weight, model.bias], axis=-1)


def assert_unchanged(model, activation=jnp.tanh):
    assert model.activation is activation
    assert (model.power, model.unit, model.dropout.p) == (2, "mV", 0.3)
    assert model.dropout.inference is True


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_module_comes_back_as_itself(dtype):
    y = Y.astype(dtype)
    result = jb.least_squares(misfit, scaled(dtype=dtype, key=KEY), (y,), history=2)
    assert isinstance(result, jb.Result)
    assert result.success
    np.testing.assert_allclose(result.x(T.astype(dtype)), design() @ truth(), 1e-4)
    assert_unchanged(result.x)
    assert result.x.key == KEY
    assert result.x.weight.dtype == dtype
    for field in (result.grad, result.active_bounds, result.bound_multipliers, result.history.x):
        assert field.activation is field.key is field.dropout.p is None
    assert "CONVERGED" in repr(result)
    again = jb.least_squares(misfit, result.x, (y,), warm_start=result)
    assert again.success
    assert again.nit <= 1


def test_another_function_is_never_stale():
    solve, read = eqx.filter_jit(jb.least_squares), jax.jit(lambda result: result.x(T))
    for factor in (1.0, 2.0):

        def activation(t, factor=factor):
            return jnp.tanh(factor * t)

        best = truth(activation)
        for solver in (jb.least_squares, solve):
            result = solver(misfit, scaled(activation))
            assert_unchanged(result.x, activation)
            np.testing.assert_allclose(read(result), design(activation) @ best, 1e-6)


def test_plain_transformations_return_the_result():
    def solve(y):
        return jb.least_squares(misfit, scaled(key=KEY), (y,))

    ys = np.stack([Y, 2 * Y])
    for batch in (jax.vmap(solve)(ys), jax.lax.map(jax.jit(solve), ys)):
        assert_unchanged(batch[1].x)
        assert batch[1].x.key == KEY
        np.testing.assert_allclose(weights(batch.x), [truth(), 2 * truth()], 1e-6)


def test_filtered_transformations():
    ensemble = eqx.filter_vmap(lambda key: scaled(key=key))(jax.random.split(KEY, 2))
    batch = eqx.filter_vmap(lambda start: jb.least_squares(misfit, start))(ensemble)
    assert jnp.all(batch.x.key == ensemble.key)
    np.testing.assert_allclose(weights(batch.x), [truth()] * 2, 1e-6)

    def copied(teacher):
        return jb.least_squares(misfit, scaled(), (teacher(T),)).x.weight

    np.testing.assert_allclose(weights(eqx.filter_grad(copied)(scaled())), [1, 0], atol=1e-8)


def test_many_solves_and_a_pickle():
    ys = np.stack([Y, 2 * Y])
    batch = jb.solve_many(lambda y: jb.least_squares(misfit, scaled(jax.lax.sin), (y,)), ys)
    np.testing.assert_allclose(batch[1].x(T), design(np.sin) @ truth(np.sin, 2 * Y), 1e-6)
    opened = pickle.loads(pickle.dumps(batch))
    np.testing.assert_array_equal(opened[1].x(T), batch[1].x(T))


def test_a_lazy_fit():
    ydata = xarray.DataArray(np.stack([Y, 2 * Y]), dims=("cell", "t")).chunk(cell=1)
    fit = jb.curve_fit(lambda t, model: model(t), T, ydata, scaled())
    assert_unchanged(fit.x)
    np.testing.assert_allclose(fit.to_dataframe()["weight"], truth()[0] * np.array([1, 2]), 1e-6)


@pytest.mark.parametrize(
    "upper",
    [
        2.0,
        {"weight": 2.0},
        eqx.tree_at(lambda m: (m.weight, m.bias), scaled(), (2.0, np.inf)),
        jax.tree.map(lambda _: 2.0, eqx.filter(scaled(), eqx.is_array)),
    ],
)
def test_forms_of_a_bound(upper):
    result = jb.least_squares(misfit, scaled(), upper=upper)
    np.testing.assert_allclose(weights(result.x), [2, np.mean(Y - 2 * np.tanh(T**2))], 1e-6)
    assert weights(result.active_bounds).tolist() == [1, 0]


def test_a_fit_with_its_errors_and_tables():
    fits = jb.curve_fit(lambda t, model: model(t), T, np.stack([Y, 2 * Y]), scaled(key=KEY))
    fit, variance = fits[0], np.sum((design() @ truth() - Y) ** 2) / 4
    cov = variance * np.linalg.inv(design().T @ design())
    assert_unchanged(fit.x)
    np.testing.assert_allclose(ravel_pytree(fit.stderr)[0], np.diag(cov) ** 0.5, 1e-6)
    band = jb.propagate(lambda model: model(T), fits)[1][0]
    np.testing.assert_allclose(band, np.diag(design() @ cov @ design().T) ** 0.5, 1e-6)
    assert "weight" in fit.report()
    assert "power" not in fit.report() + fits._repr_html_()
    np.testing.assert_allclose(fits.to_dataframe()["bias"], fits.to_xarray()["bias"])


@pytest.mark.parametrize(
    "held",
    [
        {"fixed": "bias"},
        {"fixed": eqx.tree_at(lambda m: (m.weight, m.bias), scaled(), (False, True))},
        {"tied": {"bias": lambda model: model.activation(0.0)}},
    ],
)
def test_held_parameters(held):
    fit = jb.curve_fit(lambda t, model: model(t), T, Y, scaled(), **held)
    column = design()[:, 0]
    np.testing.assert_allclose(weights(fit.x), [column @ Y / (column @ column), 0], 1e-6)
    assert_unchanged(fit.x)


def test_a_global_fit_keeps_them():
    def fit(p0):
        return jb.curve_fit(lambda t, model: model(t), T, np.stack([Y, Y]), p0, shared="bias")

    assert_unchanged(jax.eval_shape(lambda key: fit(scaled(key=key)), KEY).x)
    with pytest.raises(ValueError, match="must be the same for all curves"):
        fit(scaled(key=jb.per_curve(jax.random.split(KEY, 2))))


def test_the_host_gets_the_module():
    def on_host(model):
        assert_unchanged(model, np.tanh)
        return model.weight * model.activation(T**2) + model.bias - Y

    result = jb.least_squares(jb.black_box(on_host), scaled(np.tanh, key=KEY))
    np.testing.assert_allclose(weights(result.x), truth(), 1e-5)
    assert_unchanged(jb.AskTell(scaled()).ask())
    with pytest.raises(TypeError, match="cannot read traced leaves"):
        jax.jit(lambda key: jb.minimize(jb.black_box(cost), scaled(key=key)))(KEY)


def test_check_gradient():
    assert jb.check_gradient(cost, eqx.filter_grad(cost), scaled(key=KEY))
    wrong = jb.check_gradient(cost, eqx.filter_grad(lambda m: cost(m) + m.bias), scaled())
    assert wrong.suspect == [1]
    assert "x.bias" in repr(wrong)


def test_a_perceptron_in_a_box():
    network = eqx.nn.MLP(1, 1, 2, 1, activation=jnp.tanh, key=KEY)
    result = jb.least_squares(lambda net: net(jnp.ones(1)) - 2, network, lower=-1, upper=1)
    np.testing.assert_allclose(result.x(jnp.ones(1)), 2, 1e-6)


def assert_fits_with_flax(model, start):
    fit = jax.jit(lambda fit: fit)(jb.curve_fit(model, T, Y, start, lower=-5))
    np.testing.assert_allclose(model(T, fit.x), design() @ truth(), 1e-6)
    assert fit.cov.shape == (2, 2)
    assert "kernel" in fit.report()
    assert "kernel" in repr(fit)


def test_the_parameters_of_linen():
    dense, features = linen.Dense(1, param_dtype=jnp.float64), design()[:, :1]
    assert_fits_with_flax(lambda t, p: dense.apply(p, features)[:, 0], dense.init(KEY, features))


def test_a_module_of_nnx_and_its_state():
    # It reads JAX's internals, and so lags behind the newest JAX.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class Line(nnx.Module):
        def __init__(self, rngs):
            self.linear = nnx.Linear(1, 1, param_dtype=jnp.float64, rngs=rngs)
            self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)

        def __call__(self, t):
            return self.dropout(self.linear(jnp.tanh(t**2)[:, None]))[:, 0]

    line = Line(nnx.Rngs(0))
    graph, state = nnx.split(line)
    assert_fits_with_flax(lambda t, module: module(t), line)
    assert_fits_with_flax(lambda t, state: nnx.merge(graph, state)(t), state)


@pytest.mark.parametrize(
    ("start", "variables"),
    [
        ([1, 2], ["", ""]),
        ({"a": 1, "f": jnp.tanh, "on": True, "name": "x"}, ["['a']"]),
        ({"a": np.ones(2, np.uint32), "b": np.ones(1, bool)}, ["['a']", "['a']", "['b']"]),
        (
            Scaled(jnp.ones(()), np.ones(2, bool), None, jax.random.PRNGKey(0), None, None),
            [".weight"],
        ),
        ((1.0, KEY), ["[0]"]),
        (Scaled(1, 0.0, jnp.tanh, None, dropout=None), [".weight", ".bias"]),
        (Scaled(jnp.ones(()), 0.5, jnp.tanh, (3, 4), "1"), [".weight", ".bias"]),
        (Scaled(jnp.ones(()), jnp.arange(3), None, 2, None, None), [".weight"]),
        ([scaled(), eqx.nn.MaxPool1d(2), 1], ["[0].weight", "[0].bias", "[2]"]),
    ],
)
def test_which_leaves_are_variables(start, variables):
    layout, _ = flatten_start("x0", start)
    pairs = zip(layout.paths(), layout.shapes, strict=True)
    assert [path for path, shape in pairs for _ in np.ndindex(shape)] == variables


@pytest.mark.parametrize(
    "start",
    ["abc", ["1", "2"], {"a": "1.5"}, {"a": 1.0, "b": "1.5"}, {"a": 1j, "f": abs}, [abs, abs]],
)
def test_a_plain_mistake_is_still_named(start):
    with pytest.raises(TypeError, match=r"x0.* must be real numbers"):
        jb.minimize(cost, start)


def test_a_bound_on_what_is_no_variable_is_refused():
    with pytest.raises(ValueError, match="'power', which holds no variable"):
        jb.minimize(cost, scaled(), lower={"power": 0})


def test_multistart():
    found = jb.multistart(misfit, scaled(key=KEY), starts=3, solver=jb.least_squares)
    assert_unchanged(found.minima[0].x)
    np.testing.assert_allclose(found.best.x(T), design() @ truth(), 1e-6)
    assert found.starts.weight.shape == (3,)

    def fit(key):
        options = {"starts": 3, "solver": jb.curve_fit, "fixed": "bias", "upper": 9}
        return jb.multistart(lambda t, model: model(t), T, Y, scaled(key=key), **options)

    assert_unchanged(jax.eval_shape(fit, KEY).best.x)
