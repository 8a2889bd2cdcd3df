"""XLA's pool in the form that accelerators are given, as text and for its answers."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxbound as jb
from jaxbound._api.methods import METHODS
from jaxbound._engines.kernel.cuda import driver
from jaxbound._engines.settings import Settings
from jaxbound._engines.xla.straight import run_straight

TIMES = np.linspace(0, 1, 6, dtype=np.float32)
CURVES = jax.ShapeDtypeStruct((1000, 6), np.float32)


def fit(curve, method="lm", **options):
    def model(t, p):
        return p[0] * jnp.exp(-p[1] * t) + p[2]

    return jb.curve_fit(model, TIMES, curve, np.ones(3, np.float32), method=method, **options)


def exported(function, *platforms):
    return jax.export.export(jax.jit(function), platforms=platforms)(CURVES).mlir_module()


def has_width(text, lanes):
    """Whether a loop carries a flag for each of that many lanes."""
    return bool(re.search(rf"stablehlo\.while.*tensor<{lanes}xi1>", text))


@pytest.mark.parametrize("name", [*METHODS, "optax"])
def test_a_batch_and_its_derivative_lower_for_cuda_and_tpu(name):
    method = jb.OptaxMethod(optax.adam(0.1)) if name == "optax" else METHODS[name]()
    options = {"lower": 0.0} if method.takes_bounds else {}
    if method.takes_rows:
        options["constraints"] = jb.LinearConstraint(np.ones((1, 3)), upper=3.0)

    def total(curves):
        fits = jax.vmap(lambda curve: fit(curve, method, **options))(curves)
        return fits.x.sum() + fits.stderr.sum(), fits

    with jax.enable_x64(False):
        text = exported(jax.grad(total, has_aux=True), "cuda", "tpu")
    assert has_width(text, 1000)
    assert not re.findall(r"custom_call @\w*(?:callback|lapack|cpu)\w*", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert [one for one in products if "precision = [HIGHEST, HIGHEST]" not in one] == []


def polynomials(size, points, count):
    def fits(curves):
        times, start = np.linspace(-1, 1, points, dtype="f"), np.ones(size, "f")
        return jb.curve_fit(lambda t, p: jnp.polyval(p, t), times, curves, start, lower=0)

    return jax.jit(fits), jax.ShapeDtypeStruct((count, points), np.float32)


@pytest.mark.parametrize(("size", "points"), [(2, 10), (8, 1000)])
def test_a_batch_of_fits_has_few_branches_and_loops(size, points):
    fits, curves = polynomials(size, points, 10**6)
    text = jax.export.export(fits, platforms=["cuda"])(curves).mlir_module()
    # They are the pool's, that of the trips between its tests, and the verifier's over the bounds.
    assert re.findall(r"stablehlo\.(while|case|if)\b", text) == ["while"] * 3
    # Only the covariance takes this root. It does so once, for the problems and not the lanes.
    assert re.findall(r"stablehlo\.rsqrt .*tensor<(\d+)x", text) == ["1000000"]


def test_the_gradient_of_a_batch_has_no_loop_over_its_problems():
    def total(targets):
        return jax.vmap(lambda y: jb.least_squares(lambda x: jnp.sinh(x) - y, 0.0).x)(targets).sum()

    targets = jax.ShapeDtypeStruct((1000,), float)
    text = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda"])(targets).mlir_module()
    # The pool has three, and each of the two ways to invert the conditions has a queue.
    assert text.count("stablehlo.while") == 5


def test_the_width_follows_the_device_and_the_size_of_a_lane(monkeypatch):
    def width(multiprocessors, points):
        monkeypatch.setattr(driver, "local_gpu", lambda: driver.Gpu(90, multiprocessors))
        fits, curves = polynomials(2, points, 10**7)
        with jb.engine("xla"):
            text = fits.trace(curves).lower(lowering_platforms=("cuda",)).as_text()
        return min(map(int, re.findall(r"stablehlo\.while.*tensor<(\d+)xi1>", text)))

    assert width(100, 10) == 5 * width(20, 10) > 100_000
    assert 1000 < width(100, 10_000) < 10_000


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    on_platform = Settings.on_platform
    monkeypatch.setattr(Settings, "on_platform", lambda self, _, *a: on_platform(self, "tpu", *a))


def test_the_pool_of_an_accelerator_is_right_and_its_memory_is_bounded(request):
    random = np.random.default_rng(0)
    heights, rates = random.uniform(1, 3, (2, 50, 1))
    curves = random.normal(heights * np.exp(-rates * TIMES[None]), 0.01)
    curves[7, 2], curves[9] = np.nan, 1  # The constant one has a singular Jacobian.

    def fits(curves):
        model = lambda t, p: p[0] * jnp.exp(-p[1] * t) + p[2]  # noqa: E731
        return jb.curve_fit(model, TIMES, curves, np.ones(3), lower=0)

    expected = fits(curves)
    request.getfixturevalue("as_on_an_accelerator")
    with jb.pool_width(8):
        found = jax.jit(fits)(curves)
        program = jax.jit(fits).lower(jax.ShapeDtypeStruct((10**7, 6), float)).as_text()
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.fun, expected.fun, rtol=1e-9, atol=1e-20)
    for name in ("x", "stderr", "residual"):
        ours, theirs = (np.delete(getattr(one, name), 9, axis=0) for one in (found, expected))
        assert_allclose(ours, theirs, atol=1e-6, err_msg=name)
    # No Jacobian is held for every problem, and the pool's state only for its lanes.
    assert max(map(entries, re.findall(r"tensor<10000000x([\dx]*)[fi]", program))) == 3 * 3
    assert has_width(program, 8)


def entries(axes):
    return np.prod([int(extent) for extent in axes.split("x") if extent])


def test_a_straight_program_computes_the_same_and_no_lane_loops_in_a_branch_not_taken():
    def count_down(n):
        """It never ends for a negative number."""
        return lax.while_loop(lambda c: c[0] != 0, lambda c: (c[0] - 1, c[1] + c[0]), (n, 0 * n))[1]

    def function(n):
        short = lax.fori_loop(0, 5, lambda k, total: total + k * n, n)
        stacked = lax.scan(lambda total, x: (total + x, total), n, jnp.arange(3))[1]
        ways = [jnp.negative, jnp.square, jax.jit(count_down)]
        return short, stacked, lax.switch(n + 1, ways, n)

    numbers = np.arange(-3, 5)
    straight = jax.vmap(lambda n: run_straight(jax.make_jaxpr(function)(numbers[0]), [n]))
    for found, *rows in zip(straight(numbers), *map(function, numbers), strict=True):
        assert_array_equal(found, rows)
    text = jax.jit(straight).lower(numbers).as_text()
    assert re.findall(r"stablehlo\.(while|case|if)\b", text) == ["while"] * 2


def count_up(x):
    return lax.while_loop(lambda count: count < x, lambda count: count + 1, 0 * x)


def test_a_straight_loop_with_a_test_for_each_member():
    limits = np.array([[0.5, 3.5, 1.5], [2.5, 0, 5.5]])
    jaxpr = jax.make_jaxpr(jax.vmap(count_up))(limits[0])
    assert_array_equal(jax.vmap(lambda row: run_straight(jaxpr, [row])[0])(limits), np.ceil(limits))


@pytest.mark.parametrize(
    "work",
    [
        lambda x: lax.fori_loop(0, 2, lambda _, y: count_up(y), x),
        jax.checkpoint(count_up),
        lambda x: jax.pure_callback(np.negative, x, x, vmap_method="sequential"),
    ],
    ids=["loop in a scan", "loop in a checkpoint", "callback"],
)
def test_a_branch_that_could_not_idle_stays_a_branch(work):
    jaxpr = jax.make_jaxpr(lambda flag, x: lax.cond(flag, work, jnp.sin, x))(False, 1.0)
    straight = jax.jit(jax.vmap(lambda *given: run_straight(jaxpr, given)[0], (None, 0)))
    assert "stablehlo.case" in straight.lower(False, np.ones(3)).as_text()
    assert_allclose(straight(False, np.ones(3)), np.sin(np.ones(3)))


def test_a_sharded_batch_exports_with_a_pool_for_each_device():
    mesh = jax.sharding.AbstractMesh((4,), ("rows",))
    curves = CURVES.update(sharding=jax.NamedSharding(mesh, jax.P("rows")))
    program = jax.export.export(jax.jit(jax.vmap(fit)), platforms=["cuda"])(curves)
    assert program.nr_devices == 4
    assert has_width(program.mlir_module(), 250)


@pytest.mark.cpu
def test_the_width_follows_the_platform_and_no_cache_hides_the_users():
    batched = jax.jit(jax.vmap(fit))
    assert not has_width(batched.lower(CURVES).as_text(), 1000)
    with jb.pool_width(7):
        assert has_width(batched.lower(CURVES).as_text(), 7)

    def set_inside(curves):
        with jb.pool_width(11):
            return batched(curves)

    assert has_width(exported(set_inside, "cuda"), 11)


def test_the_width_changes_no_result_and_reaches_eager_solves_and_solve_many():
    events = []

    def root(square):
        def residual(x):
            jax.debug.callback(lambda square: events.append(float(square)), square)
            return x**2 - square

        return jb.least_squares(residual, 1.0).x

    squares, many = np.array([2.0, 3.0, 4.0]), partial(jb.solve_many, root, chunk_size=3)
    for lanes, run in [(1, jax.vmap(root)), (2, jax.vmap(root)), (1, many)]:
        events.clear()
        with jb.pool_width(lanes):
            np.testing.assert_allclose(run(squares), np.sqrt(squares), rtol=1e-7)
        jax.effects_barrier()
        assert (events == sorted(events)) == (lanes == 1)


@pytest.mark.parametrize(("lanes", "error"), [(0, ValueError), (2.0, TypeError), (True, TypeError)])
def test_a_bad_width_is_named(lanes, error):
    with pytest.raises(error, match="lanes must be"):
        jb.pool_width(lanes)
