"""A preconditioner changes the cost of a solve and of its derivative, and never their answers."""

import pickle
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import jaxbound as jb
from jaxbound._core.layout import Layout
from jaxbound._core.preconditioner import Preconditioner
from jaxbound._methods.lbfgsb.pinning import pinned

SIZE = 300  # Too large for the dense verifier and the dense derivative.
STIFFNESS = 3e3
RNG = np.random.default_rng(0)
DATA = np.sin(np.arange(SIZE) * 2 * np.pi / SIZE) + 0.3 + 0.1 * RNG.normal(size=SIZE)
WEIGHTS = RNG.normal(size=SIZE)
DIFFERENCE = np.roll(np.eye(SIZE), 1, axis=1) - np.eye(SIZE)
HESSIAN = np.eye(SIZE) + STIFFNESS * DIFFERENCE.T @ DIFFERENCE
WAVES = np.arange(SIZE // 2 + 1)
ROUGHNESS = 2 - 2 * np.cos(2 * np.pi * WAVES / SIZE)
EXACT = 1 / (1 + STIFFNESS * ROUGHNESS)
REFUSALS = "preconditioner_refusals"
CALLS = []

BAD = {
    "backwards": EXACT**-0.25,
    "blind to the mean": np.where(WAVES == 0, 0, EXACT),
    "all but blind to the mean": np.where(WAVES == 0, 1e-14, EXACT),
    "of rank one": 1.0 * (WAVES == 0),
    "indefinite": np.where(WAVES % 2, -EXACT, EXACT),
    "zero": 0 * EXACT,
    "negative": -EXACT,
    "NaN": np.nan * EXACT,
}
KINDS = [(jb.LBFGSB, np.float64), (jb.PowellCG, np.float64), (jb.LBFGSB, np.float32)]


def energy(x, data, stiffness=STIFFNESS):
    return (jnp.sum((x - data) ** 2) + stiffness * jnp.sum((jnp.roll(x, -1) - x) ** 2)) / 2


def filtered(spectrum, vector):
    spectrum = jnp.asarray(spectrum, jnp.result_type(vector.dtype, 1j))
    return jnp.fft.irfft(spectrum * jnp.fft.rfft(vector), SIZE)


def counted_energy(x, data, counts):
    jax.lax.cond(counts, lambda: jax.debug.callback(lambda: CALLS.append(None)), lambda: None)
    return energy(x, data)


@cache
def compiled(kind):
    def loss(data, start, spectrum, lower, counts):
        method = kind(preconditioner=partial(filtered, spectrum))
        box = {"lower": lower} if kind is jb.LBFGSB else {}
        result = jb.minimize(counted_energy, start, (data, counts), method=method, **box)
        return result.x @ WEIGHTS.astype(data.dtype), result

    return jax.jit(jax.grad(loss, has_aux=True))


def solve(kind, dtype, spectrum, lower=-np.inf, start=0 * DATA, counts=False):
    """The result, and the errors of its x and of a derivative of that."""
    slope, result = compiled(kind)(*map(dtype, (DATA, start, spectrum, lower)), counts)
    x, true_slope = truth(lower)
    return result, error(result.x, x), error(slope, true_slope)


@cache
def truth(lower):
    x = np.linalg.solve(HESSIAN, DATA)
    if lower > -np.inf:
        root = np.linalg.cholesky(HESSIAN).T
        x = lower + nnls(root, root @ (x - lower), maxiter=100 * SIZE)[0]
    free, slope = x > lower, np.zeros(SIZE)
    slope[free] = np.linalg.solve(HESSIAN[np.ix_(free, free)], WEIGHTS[free])
    return x, slope


def error(found, expected):
    return np.abs(np.float64(found) - expected).max() / np.abs(expected).max()


def accuracy(dtype):
    return 1e-5 if dtype is np.float64 else 1e-2


@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
@pytest.mark.parametrize(("kind", "dtype"), KINDS)
def test_an_exact_one_needs_few_evaluations_at_any_scale(kind, dtype, scale):
    result, *errors = solve(kind, dtype, scale * EXACT)
    assert result.success
    assert result.nfev <= 25
    assert result.details[REFUSALS] == 0
    assert max(errors) < accuracy(dtype)


@pytest.mark.parametrize(("kind", "dtype"), KINDS)
def test_a_rough_one_saves_most_evaluations(kind, dtype):
    result, *errors = solve(kind, dtype, 1 / (1 + 3 * STIFFNESS * ROUGHNESS))
    assert result.success
    assert max(errors) < accuracy(dtype)
    assert 4 * result.nfev < solve(kind, dtype, np.ones_like(EXACT))[0].nfev


@pytest.mark.parametrize(("kind", "dtype"), KINDS)
def test_the_tails_of_a_start_hold_no_step_back(kind, dtype):
    result, *errors = solve(kind, dtype, EXACT, start=np.exp(-(np.linspace(-9, 9, SIZE) ** 2)))
    assert result.success
    assert result.nfev <= 25
    assert max(errors) < accuracy(dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_many_active_bounds(dtype):
    result, *errors = solve(jb.LBFGSB, dtype, EXACT, lower=0.3)
    active = truth(0.3)[0] == 0.3
    assert result.success
    assert active.sum() > SIZE / 10
    assert np.array_equal(result.x == dtype(0.3), active)
    assert max(errors) < accuracy(dtype)
    assert 2 * result.nfev < solve(jb.LBFGSB, dtype, np.ones_like(EXACT), lower=0.3)[0].nfev


def test_pinning_inverts_the_hessian_of_the_free_variables():
    layout = Layout(jax.tree.structure(0), ((SIZE,),), np.dtype(float))
    whole = Preconditioner.of(partial(filtered, EXACT), layout)
    free = np.arange(SIZE) % 100 > 20
    edge = ~free & (np.roll(free, 1) | np.roll(free, -1))
    response = jax.jit(pinned)(whole, free * DATA, edge)
    expected = np.linalg.solve(HESSIAN[np.ix_(free, free)], DATA[free])
    assert error(response.gain * response.vector[free], expected) < 1e-2


@pytest.mark.parametrize("name", BAD)
@pytest.mark.parametrize(
    ("kind", "dtype", "lower"), [*((*one, -np.inf) for one in KINDS), (jb.LBFGSB, np.float64, 0.3)]
)
def test_a_bad_one_gives_no_wrong_answer(kind, dtype, lower, name):
    result, x_error, slope_error = solve(kind, dtype, BAD[name], lower)
    assert not result.success or x_error < accuracy(dtype)
    assert slope_error < accuracy(dtype)
    if name in ("zero", "negative", "NaN"):
        assert result.success
        assert result.details[REFUSALS] > 0


@pytest.mark.parametrize("kind", [jb.LBFGSB, jb.PowellCG])
def test_the_derivative_takes_few_products(kind):
    def products(spectrum):
        jax.effects_barrier()
        CALLS.clear()
        result = solve(kind, np.float64, spectrum, counts=True)[0]
        jax.effects_barrier()
        return len(CALLS) - result.nfev

    assert 0 < 4 * products(EXACT) < products(np.ones_like(EXACT))


def test_it_may_close_over_mapped_and_differentiated_values():
    def total(stiffness):
        method = jb.LBFGSB(preconditioner=partial(filtered, 1 / (1 + stiffness * ROUGHNESS)))
        result = jb.minimize(energy, DATA, (DATA, stiffness), method=method)
        return result.x @ WEIGHTS, result.nfev

    stiffnesses = np.array([10.0, 1e3, 1e5])
    slopes, counts = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(stiffnesses)
    bending = DIFFERENCE.T @ DIFFERENCE
    for stiffness, slope in zip(stiffnesses, slopes, strict=True):
        inverse = np.linalg.inv(np.eye(SIZE) + stiffness * bending)
        assert slope == pytest.approx(-WEIGHTS @ inverse @ bending @ inverse @ DATA, rel=1e-6)
    assert np.all(counts <= 25)


def test_pytrees_new_values_and_warm_starts(caplog):
    def cost(p, stiffness):
        return energy(p["curve"], DATA + p["shift"], stiffness) + jnp.cosh(p["shift"] - 1)

    def run(stiffness, x0, **options):
        def inverse(v):
            return v | {"curve": filtered(1 / (1 + stiffness * ROUGHNESS), v["curve"])}

        method = jb.LBFGSB(5, inverse)
        return jb.minimize(cost, x0, (stiffness,), method=method, **options)

    start = {"curve": DATA, "shift": 0.0}
    first = run(10.0, start)
    with jax.log_compiles():
        second = run(STIFFNESS, start)
    assert "Compiling" not in caplog.text
    assert first.success
    assert second.success
    assert second.nfev < 60
    assert error(second.x["curve"], truth(-np.inf)[0] + 1) < 1e-6

    earlier = pickle.loads(pickle.dumps(run(STIFFNESS, start, max_iter=3)))
    resumed = run(STIFFNESS, earlier.x, warm_start=earlier)
    assert resumed.success
    assert resumed.nfev < second.nfev


@pytest.mark.parametrize("kind", [jb.LBFGSB, jb.PowellCG])
@pytest.mark.parametrize(
    ("preconditioner", "kind_of_error", "message"),
    [
        (np.eye(3), TypeError, "preconditioner must be a function"),
        (lambda v: v["a"], ValueError, "preconditioner's result must have the structure"),
        (lambda v: {"a": v["a"][1:]}, ValueError, r"preconditioner's result has shape \(2,\)"),
        (lambda v: {"a": jnp.fft.fft(v["a"])}, TypeError, "preconditioner's result"),
    ],
)
def test_a_wrong_form_is_named(kind, preconditioner, kind_of_error, message):
    method = kind(preconditioner=preconditioner)
    with pytest.raises(kind_of_error, match=message):
        jb.minimize(lambda p: jnp.sum(p["a"] ** 2), {"a": np.ones(3)}, method=method)
