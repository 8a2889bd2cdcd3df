"""New values never recompile and are never stale, however long and from wherever one calls."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from problems import DECAY_BOX, DECAY_START, DECAY_TIMES, decay, decay_counts

import jaxbound as jb
from jaxbound._core.fingerprint import fingerprint, hoist_literals
from jaxbound._core.program import trace

TARGET = np.array([1.0, 2.0])


def nearest(target, shift=0.0, x0=(0.0, 0.0), lower=-9.0, tol=1e-8, max_iter=50):
    """A new closure on each call, over an array and a Python float."""
    return jb.minimize(
        lambda x: jnp.sum((x - target - shift) ** 2),
        x0,
        lower=lower,
        tol=tol,
        max_iter=max_iter,
        method="bfgs",
    )


@pytest.fixture
def compilations():
    """Lists the compilations that follow a first solve."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    nearest(TARGET)
    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert events.pop() is not None
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_new_values_compile_nothing(compilations):
    result = nearest(-TARGET, 0.5, x0=(3.0, 4.0), lower=-1.0, tol=1e-9, max_iter=70)
    assert not compilations
    assert_allclose(result.x, [-0.5, -1])


def test_one_function_sees_what_has_changed(compilations):
    target, settings = TARGET.copy(), {"shift": 0.0}

    def fun(x):
        return jnp.sum((x - target - settings["shift"]) ** 2)

    def solve():
        return jb.minimize(fun, [0.0, 0.0], lower=-9.0, method="bfgs").x

    assert_allclose(solve(), [1, 2])
    target[0], settings["shift"] = 5, 1.0
    assert_allclose(solve(), [6, 3])
    assert not compilations


def draw():
    return jax.random.normal(jax.random.key(0), (2,))


def near_a_draw(scale):
    return jb.minimize(lambda x: jnp.sum((x - scale * draw()) ** 2), [0.0, 0.0]).x


def near_a_draw_on_the_host(scale):
    def fun(x):
        return jnp.sum((x - scale * jax.jit(draw)()) ** 2)

    return jb.minimize(fun, [0.0, 0.0], callback=lambda progress: False).x


@pytest.mark.parametrize(
    "solve",
    [
        near_a_draw,
        near_a_draw_on_the_host,
        jax.jacfwd(near_a_draw),
        lambda scale: jb.solve_many(near_a_draw, np.full(2, scale))[0],
    ],
    ids=["plain", "host", "derivative", "solve_many"],
)
def test_a_setting_that_changes_the_objective_changes_the_answer(solve):
    draws = []
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            draws.append(draw())
            assert_allclose(solve(1.0), draws[-1], atol=1e-6)
    assert not np.allclose(*draws)


def test_a_setting_made_inside_the_objective_is_kept():
    def fun(x, setting):
        with jax.threefry_partitionable(setting):
            return jnp.sum((x - draw()) ** 2)

    for setting in (True, False):
        result = jb.minimize(fun, [0.0, 0.0], (setting,))
        assert fun(result.x, setting) < 1e-12


def test_solves_from_several_threads():
    nearest(TARGET)

    def solve(shift):
        return nearest(TARGET, shift).x

    shifts = np.arange(16.0)
    with ThreadPoolExecutor(4) as threads:
        assert_allclose(list(threads.map(solve, shifts.tolist())), TARGET + shifts[:, None])


def test_solves_keep_nothing_alive():
    def solve_and_forget(number):
        target = jnp.asarray(TARGET + number)
        assert_allclose(nearest(target, float(number)).x, TARGET + 2 * number)
        return weakref.ref(target)

    def census():
        gc.collect()
        kinds = (jax.extend.core.Jaxpr, jb.Result)
        return jax.live_arrays() + [one for one in gc.get_objects() if type(one) in kinds]

    # The numbers 0, 1 and 2 each give an objective a form of its own, which is cached.
    targets = [solve_and_forget(number) for number in range(3, 5)]
    before = census()  # Held, so that nothing an earlier test left can be let go meanwhile.
    targets += [solve_and_forget(number) for number in range(5, 15)]
    assert set(map(id, census())) == set(map(id, before))
    assert [target() for target in targets] == [None] * 12


def key_of(function):
    program, _ = hoist_literals(trace(function, np.ones(2))[0])
    return fingerprint(program.jaxpr)


@pytest.mark.parametrize(
    "family",
    [
        lambda n: lambda x: x ** (n + 1),
        lambda n: lambda x: [jnp.sin, jnp.cos][n - 1](x),
        lambda n: lambda x: x[n - 1],
        lambda n: lambda x: [x - x**2, x**2 - x][n - 1],
        lambda n: lambda x: jax.jit(lambda y: y * float(n))(x),
        lambda n: lambda x: jax.jit(lambda y: y * (n * TARGET))(x),
        lambda n: lambda x: lax.fori_loop(0, 3, lambda _, y: y + float(n), x),
        lambda n: (
            lambda x: jax.pure_callback(lambda y: n * y, jax.ShapeDtypeStruct((2,), float), x)
        ),
    ],
)
def test_different_programs_are_not_confused(family):
    def run(function):
        program, constants = trace(function, TARGET)
        program, literals = hoist_literals(program)
        return fingerprint(program.jaxpr), [np.asarray(v).tolist() for v in literals + constants]

    assert run(family(1)) != run(family(2))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.where(x > 0, jax.nn.softplus(x), jax.nn.relu(x)),
        lambda x: lax.scan(lambda y, _: (jnp.sin(y), y), x, length=3)[1],
        lambda x: jnp.linalg.solve(jnp.diag(x), x),
        lambda x: jax.checkpoint(lambda y: jnp.interp(y, TARGET, TARGET))(x),
    ],
)
def test_the_same_program_is_recognised(function):
    assert key_of(function) == key_of(function)


@pytest.mark.parametrize("is_new_kind", [False, True], ids=["custom_vjp", "custom_vjp3"])
def test_functions_with_their_own_rules_are_not_confused(is_new_kind):
    def key(function):
        custom = jax.custom_vjp(function)
        custom.defvjp(lambda x: (function(x), None), lambda _, cotangent: (cotangent,))
        return key_of(custom)

    before = jax.config.jax_custom_vjp3
    jax.config.update("jax_custom_vjp3", is_new_kind)
    try:
        assert key(lambda x: jnp.sin(x)) != key(lambda x: jnp.cos(x))
        assert key(lambda x: x * 2.0) != key(lambda x: x * 3.0)
    finally:
        jax.config.update("jax_custom_vjp3", before)


def batch_of_fits(ydata):
    start = DECAY_START.astype(np.float32)
    options = {"sigma": 2.0, "mask": ydata > 0, "loss": "huber", "history": 2}
    return jb.curve_fit(decay, DECAY_TIMES, ydata, start, **DECAY_BOX, **options)


def batch_of_minima(ydata):
    return jax.vmap(nearest)(ydata[:, :2])


@pytest.mark.parametrize("solve", [batch_of_fits, batch_of_minima])
@pytest.mark.parametrize(
    ("engine", "loop"), [("kernel", "jaxbound_kernel"), ("xla", "stablehlo.while")]
)
def test_strict_tracing_and_no_trip_to_the_host(solve, engine, loop):
    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks(), jb.engine(engine):
        program = jax.jit(solve).lower(decay_counts(3)).as_text()
    assert loop in program
    assert "callback" not in program


@pytest.mark.parametrize("callback", [None, lambda progress: False], ids=["device", "host"])
def test_a_solve_runs_while_jit_is_disabled(callback):
    with jax.disable_jit():
        result = jb.minimize(lambda x: jnp.sum((x - TARGET) ** 2), [0.0, 0.0], callback=callback)
    assert_allclose(result.x, TARGET, atol=1e-7)


def test_no_cache_can_take_one_method_for_another():
    methods = jb.Tolmin(), jb.GillMurray(), jb.LevenbergMarquardt(), jb.LBFGSB(), jb.PowellCG()
    for one, other in combinations(map(jax.tree.structure, methods), 2):
        assert one != other
