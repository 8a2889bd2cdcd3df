"""`cold_start`, the first carry of a loop of warm-started solves."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxbound as jb

# So far from the start that a cold solve must resize its first step.
TARGETS = np.array([[300.0, -200.0], [310.0, -190.0]])
START = np.array([0.01, 0.02])
ROW = jb.LinearConstraint(np.ones(2), upper=1e4)
BALL = jb.NonlinearConstraint(lambda x, target: jnp.sum(x**2), upper=1e6)


def gaps(x, target):
    return (x - target) * jnp.array([1, 3], x.dtype)


def scanned(solve, start, targets):
    def step(last, target):
        result = solve(target, last.x, last)
        return result, result

    return lax.scan(step, jb.cold_start(solve, targets[0], start, x=start), targets)[1]


def solve_gaps(target, start, earlier=None, **options):
    return jb.least_squares(gaps, start, (target,), warm_start=earlier, **options)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (np.float32, {"method": "lm"}),
        (np.float32, {"method": "bfgs"}),
        (np.float64, {"method": "l-bfgs-b"}),
        (np.float64, {"method": "cg"}),
        (np.float64, {"method": "gill-murray"}),
        (np.float64, {"method": "tolmin", "constraints": ROW}),
        (np.float64, {"method": "sqp", "constraints": BALL}),
        (np.float32, {"method": jb.OptaxMethod(optax.adam(1.0))}),
    ],
)
def test_a_method_takes_the_steps_of_a_cold_start(dtype, options):
    def solve(target, start, earlier=None):
        return solve_gaps(target, start, earlier, max_iter=3, history=3, **options)

    start, targets = START.astype(dtype), TARGETS.astype(dtype)
    first, cold = scanned(solve, start, targets)[0], solve(targets[0], start)
    np.testing.assert_allclose(first.history.x, cold.history.x, 100 * np.finfo(dtype).eps)
    assert (first.nfev, first.status) == (cold.nfev, cold.status)


def test_the_carry_keeps_its_types_under_vmap_and_grad():
    dtype = np.float32

    def total(targets):
        def step(k, last):
            return solve_gaps(targets[k] + last.x / 2, last.x, last)

        start = START.astype(dtype)
        first = jb.cold_start(solve_gaps, targets[0], start, x=start)
        return lax.fori_loop(0, 2, step, first).x.sum()

    with jax.numpy_dtype_promotion("strict"):
        slopes = jax.vmap(jax.grad(total))(np.stack([TARGETS, -TARGETS]).astype(dtype))
    np.testing.assert_allclose(slopes, [[[0.5, 0.5], [1, 1]]] * 2, 1e-4)


def test_a_batch_of_fits_with_a_fixed_parameter():
    t, p0 = np.linspace(0, 1, 5), {"slope": 1.0, "offset": 0.0}
    slopes = np.array([[2.0, 3.0], [4.0, 5.0]])

    def solve(ydata, start, earlier=None):
        def line(t, slope, offset):
            return slope * t + offset

        return jb.curve_fit(line, t, ydata, jb.per_curve(start), fixed="offset", warm_start=earlier)

    fits = scanned(solve, p0, slopes[..., None] * t[None, None])
    np.testing.assert_allclose(fits.x["slope"], slopes, 1e-6)


def test_a_module_keeps_what_passes_through():
    start = {
        "layer": eqx.nn.Linear(1, 1, key=jax.random.key(0)),
        "key": jax.random.key(7),
        "f": abs,
    }

    def solve(target, start, earlier=None):
        return jb.least_squares(
            lambda p: p["layer"](jnp.ones(1)) - target, start, warm_start=earlier
        )

    last = scanned(solve, start, np.array([1.0, 2.0]))[1].x
    np.testing.assert_allclose(last["layer"](jnp.ones(1)), 2, 1e-6)
    assert last["key"] == start["key"]
    assert last["f"] is abs


def test_nothing_is_evaluated_and_bobyqa_takes_it():
    points = []
    box = jb.black_box(lambda x: points.append(x) or np.sum((x - 1) ** 2))
    blank = jb.cold_start(jb.minimize, box, START)
    assert not points
    assert (blank.method, blank.status) == ("bobyqa", jb.Status.SKIPPED)
    assert np.isnan(blank.x).all()
    assert jax.eval_shape(lambda: jb.minimize(box, START, warm_start=blank)).method == "bobyqa"


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="solve must be a function"):
        jb.cold_start(None)
    with pytest.raises(TypeError, match="must return a Result, but returned tuple"):
        jb.cold_start(lambda: (1, 2))
    with pytest.raises(ValueError, match=r"x has the shapes \{'x': \(3,\)\}"):
        jb.cold_start(solve_gaps, TARGETS[0], START, x=np.ones(3))
