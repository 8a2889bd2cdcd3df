"""Optax optimisers as methods, and methods as Optax transformations."""

import dataclasses
import subprocess
import sys
from functools import partial
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import ROSENBROCK_BOX, ROSENBROCK_START, rosenbrock

import jaxbound as jb
from jaxbound.optax import transformation

CURVATURES = np.array([1.0, 3.0, 10.0])
CENTRE = np.array([0.3, -0.4, 2.0])
SOLUTION = np.array([0.3, -0.4, 1.0])


def bowl(x, centre=CENTRE):
    return jnp.sum(CURVATURES * (x - centre) ** 2) / 2


def solve_bowl(optimizer, centre=CENTRE, **options):
    method = jb.OptaxMethod(optimizer)
    return jb.minimize(bowl, np.zeros(3), (centre,), upper=1.0, method=method, **options)


def projected_path(optimizer, updates):
    x = jnp.zeros(3)
    state, path = optimizer.init(x), []
    for _ in range(updates):
        step, state = optimizer.update(CURVATURES * (x - CENTRE), state, x)
        x = jnp.minimum(x + step, 1.0)
        path.append(x)
    return path


def test_follows_the_optimizer_uphill_and_returns_its_best_point():
    optimizer = optax.adam(0.3)
    path = projected_path(optimizer, 30)
    values = np.array([bowl(x) for x in path])
    assert np.any(np.diff(values) > 0)
    result = solve_bowl(optimizer, max_iter=30)
    assert result.status == jb.Status.MAX_ITER
    assert (result.nit, result.nfev) == (30, 31)
    np.testing.assert_allclose(result.x, path[np.argmin(values)], atol=1e-12)


def test_a_new_optimizer_of_the_same_form_compiles_nothing_and_is_not_stale(caplog):
    solve_bowl(optax.adam(0.3), max_iter=1)
    with jax.log_compiles():
        result = solve_bowl(optax.adam(0.125), max_iter=1)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(result.x, 0.125 * np.sign(CENTRE), rtol=1e-6)


def test_a_tiny_learning_rate_is_no_success():
    assert solve_bowl(optax.adam(1e-12), max_iter=500).status == jb.Status.MAX_ITER


def test_warm_start_carries_the_state_over():
    earlier = solve_bowl(optax.adam(0.01), max_iter=5)
    later = solve_bowl(optax.adam(0.01), max_iter=5, warm_start=earlier)
    assert later.details["state[0].count"] == 2 * earlier.details["state[0].count"]
    with pytest.raises(ValueError, match="another kind of optimizer"):
        solve_bowl(optax.sgd(0.01), warm_start=earlier)


def test_a_batch_of_learning_rates_and_its_derivatives():
    def first(centre, rate):
        result = solve_bowl(optax.adam(rate), centre)
        return jnp.sum(result.x), result

    slopes, result = jax.jit(jax.vmap(jax.grad(first, has_aux=True), (None, 0)))(
        CENTRE, np.array([0.01, 0.1, 10.0])
    )
    assert np.all(result.success)
    assert len(set(result.nfev.tolist())) == 3
    np.testing.assert_allclose(result.x, np.tile(SOLUTION, (3, 1)), atol=1e-7)
    np.testing.assert_allclose(slopes, np.tile([1.0, 1.0, 0.0], (3, 1)), atol=1e-9)


def test_values_schedules_and_keys_in_float32_with_nan_at_a_trial():
    optimizer = optax.chain(
        optax.add_noise(1e-8, 2.0, jax.random.key(0)),
        optax.polyak_sgd(100.0, scaling=optax.constant_schedule(1.0), f_min=-5.0),
    )
    result = jb.minimize(
        lambda x: jnp.sum(x - jnp.log(x)), np.float32([3, 4]), method=jb.OptaxMethod(optimizer)
    )
    assert result.success
    assert result.x.dtype == np.float32
    assert result.nfev > result.nit
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_the_optimizer_sees_the_structure_of_the_variables():
    parts = {"moving": optax.sgd(0.25), "frozen": optax.set_to_zero()}
    method = jb.OptaxMethod(optax.partition(parts, {"a": "moving", "b": "frozen"}))
    result = jb.minimize(
        lambda p: p["a"] ** 2 + p["b"] ** 2, {"a": 8.0, "b": 8.0}, method=method, max_iter=3
    )
    assert result.x == {"a": 1, "b": 8}


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(5))],
    ids=["zoom", "backtracking"],
)
def test_a_line_search_is_refused_by_name(optimizer):
    with pytest.raises(ValueError, match="value_fn"):
        solve_bowl(optimizer)


def test_a_factory_is_not_an_optimizer():
    with pytest.raises(TypeError, match="optimizer must be"):
        solve_bowl(optax.adam)


def test_importing_jaxbound_does_not_import_optax():
    program = "import sys, jaxbound; assert 'optax' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(jb.__file__).parents[1])


def train(solver, fun, params, updates):
    """The last state, and the parameters after each update."""

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(fun)(params)
        changes, state = solver.update(grads, state, params, value=value)
        params = optax.apply_updates(params, changes)
        return (params, state), params

    (_, state), path = jax.lax.scan(step, (params, solver.init(params)), length=updates)
    return state, path


def test_transformation_solves_the_manual_example_and_rests():
    names = partial(zip, "ab", strict=True)
    box = {side: dict(names(bound)) for side, bound in ROSENBROCK_BOX.items()}
    solver = transformation("bfgs", **box)
    start = dict(names(ROSENBROCK_START))
    state, path = train(solver, lambda p: rosenbrock([p["a"], p["b"]]), start, 100)
    assert state.success
    assert state.nfev < 60
    assert state.x["a"] == 0.5
    assert abs(state.x["b"] - 0.25) < 1e-8
    for name in "ab":
        assert np.all(path[name][60:] == state.x[name])


def test_transformation_of_a_method_that_needs_only_values():
    solver = transformation("bobyqa", upper=1.0)
    outside = jnp.array(CENTRE)
    changes, state = solver.update(None, solver.init(outside), outside, value=bowl(outside))
    assert state.nfev == 0  # Its value is lower than any in the box.
    np.testing.assert_allclose(outside + changes, SOLUTION)

    params = jnp.zeros(3)
    state = solver.init(params)
    for _ in range(200):
        changes, state = solver.update(None, state, params, value=bowl(params))
        params = optax.apply_updates(params, changes)
    assert state.success
    np.testing.assert_allclose(params, SOLUTION, atol=1e-6)


def test_transformation_stays_in_the_box_through_rounding():
    rng = np.random.default_rng(0)
    lower = rng.uniform(0.01, 0.1, (200, 2)).astype(np.float32)
    starts = rng.uniform(10, 1000, (200, 2)).astype(np.float32)
    assert np.any(starts + (lower - starts) < lower)
    starts[0], starts[1] = -7.3, np.nan

    def run(start, lower):
        solver = transformation("bfgs", lower=[lower[0], lower[1]])
        state, path = train(solver, lambda x: x[0] + 2 * x[1], [start[0], start[1]], 30)
        return state.status, jnp.stack(path, axis=-1)

    status, paths = jax.jit(jax.vmap(run))(starts, lower)
    valid = np.arange(200) != 1
    assert status[1] == jb.Status.INVALID_INPUT
    assert np.all(status[valid] == jb.Status.CONVERGED)
    assert np.all(np.asarray(paths)[valid] >= lower[valid, None])
    chex.assert_trees_all_equal(paths[valid, -1], lower[valid])


def test_optax_utilities_see_into_the_state():
    solver = optax.chain(optax.identity(), transformation("bfgs"))
    params = {"a": jnp.ones(2), "b": jnp.full((), 3.0)}
    state = solver.init(params)
    assert optax.tree_utils.tree_get(state, "status") == jb.Status.RUNNING
    chex.assert_trees_all_equal(optax.tree_utils.tree_get(state, "x"), params)

    doubled = optax.tree_map_params(solver, lambda leaf: 2 * leaf, state)[1]
    chex.assert_trees_all_equal(doubled.x, {"a": np.full(2, 2.0), "b": np.float64(6)})
    chex.assert_trees_all_equal(doubled._replace(x=params), state[1])
    shapes = optax.tree_map_params(solver, jnp.shape, state, transform_non_params=jnp.shape)
    assert shapes == jax.tree.map(jnp.shape, state)


def test_the_state_can_be_edited_as_a_dataclass():
    state = transformation("bfgs").init(jnp.ones(2))
    edited = dataclasses.replace(state, x=jnp.zeros(2))
    chex.assert_trees_all_equal(edited, state._replace(x=jnp.zeros(2)))


def saved_as_flax_would(node):
    """`flax.serialization` takes tuples and dictionaries apart, and needs arrays in all else."""
    if isinstance(node, dict):
        return {name: saved_as_flax_would(child) for name, child in node.items()}
    if isinstance(node, tuple):
        return getattr(type(node), "_make", tuple)(map(saved_as_flax_would, node))
    return np.frombuffer(node.tobytes(), node.dtype.name).reshape(node.shape)


def test_a_restored_state_goes_on_as_the_optimizer_does():
    """Its memory holds a key, integers and floats of two sizes."""
    optimizer = optax.chain(
        optax.add_noise(1e-4, 0.5, jax.random.key(0)), optax.adam(0.01, mu_dtype=np.float32)
    )
    solver = transformation(jb.OptaxMethod(optimizer), upper=1.0)
    params = jnp.zeros(3)
    state = solver.init(params)
    for expected in projected_path(optimizer, 5):
        state = saved_as_flax_would(state)
        grads = CURVATURES * (params - CENTRE)
        changes, state = solver.update(grads, state, params, value=bowl(params))
        params = optax.apply_updates(params, changes)
        np.testing.assert_allclose(params, expected, rtol=1e-6)


def test_transformation_names_bad_input():
    x = jnp.zeros(2)
    with pytest.raises(ValueError, match="needs residuals"):
        transformation("lm").init(x)
    with pytest.raises(TypeError, match="all float32 or all float64"):
        transformation("bfgs").init([x, x.astype(np.float32)])
    solver = transformation("bfgs")
    state = solver.init(x)
    with pytest.raises(ValueError, match="needs params"):
        solver.update(x, state, value=1.0)
    with pytest.raises(ValueError, match="needs grads"):
        solver.update(None, state, x, value=1.0)
    with pytest.raises(ValueError, match="value must be a scalar"):
        solver.update(x, state, x, value=x)
    with pytest.raises(ValueError, match="state was made for another method"):
        transformation("cg").update(x, state, x, value=1.0)
    with pytest.raises(TypeError, match="hold nothing"):
        solver.update({}, solver.init({}), {}, value=1.0)
