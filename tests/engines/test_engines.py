"""Which engine runs a solve, and that its answer does not depend on that."""

import io
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from functools import cache, partial

import dask.array
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from decays import TIMES, curves, decay, fit
from emulated_gpu import any_gpu
from kernels import on_cpu
from numpy.testing import assert_allclose, assert_array_equal
from traps import IS_THOROUGH

import jaxbound as jb
from jaxbound._api.methods import METHODS
from jaxbound._engines import monitor
from jaxbound._engines.kernel import compiler
from jaxbound._engines.kernel.targets import Target


def smoothed_decay(t, p):
    return jnp.fft.irfft(jnp.fft.rfft(decay(t, p)), t.size)


@pytest.fixture
def engines(caplog):
    caplog.set_level(logging.INFO, "jaxbound")
    return caplog


def on_threads(solve, data):
    with jb.engine("kernel"), any_gpu():
        return jax.device_get(jax.jit(solve)(data))


def in_turn(solve, data):
    with jb.engine("xla"):
        return jax.lax.map(solve, data)


def pooled(solve, data):
    with jb.engine("xla"):
        return solve(data)


def exported(solve, data):
    program = jax.export.export(jax.jit(partial(jax.lax.map, solve)))(data)
    assert "jaxbound_kernel" not in program.mlir_module()
    return program.call(data)


@pytest.mark.parametrize(
    ("method", "dtype", "by_xla"),
    [
        (name, ("float32", "float64")[place % 2], pooled if IS_THOROUGH else in_turn)
        for place, name in enumerate(METHODS)
        if name != "lm"
    ]
    # The pool is the same for every method, and takes far longer to compile than the loop.
    + [("lm", "float32", pooled), ("lm", "float64", exported)],
)
def test_a_method_gives_the_same_on_every_engine(method, dtype, by_xla):
    options = {"method": method, "lower": 0 if METHODS[method].takes_bounds else None}
    if METHODS[method].takes_rows:
        options["constraints"] = jb.LinearConstraint([[1, 0, 1]], upper=2.5)
    solve = partial(fit, **options)
    data = curves(21, dtype)
    data[3, 4] = np.nan
    with jb.engine("kernel"), on_cpu():
        ours = jax.device_get(solve(data))
    assert ours.success.sum() == 20
    close = partial(assert_allclose, atol=50 * np.finfo(dtype).eps ** 0.5)
    # The tests of large and sharded problems run these two methods on XLA.
    is_tested_elsewhere = method in ("l-bfgs-b", "cg") and not IS_THOROUGH
    for run in [on_threads] if is_tested_elsewhere else [on_threads, by_xla]:
        other = run(solve, data)
        assert_array_equal(ours.status, other.status)
        for name in ("x", "fun", "stderr", "cov", "residual", "dof", "active_bounds"):
            close(getattr(ours, name), getattr(other, name), err_msg=name)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", METHODS)
def test_forty_variables_on_a_kernel(method, dtype):
    weights, centre = np.linspace(1, 3, 40, dtype=dtype), np.linspace(-1, 1, 40, dtype=dtype)
    lower = 0 if METHODS[method].takes_bounds else -np.inf
    with jb.engine("kernel"):
        result = jb.least_squares(
            lambda x: weights * jnp.sinh(x - centre), 0.5 + 0 * centre, method=method, lower=lower
        )
    assert result.success
    assert_allclose(result.x, np.maximum(centre, lower), atol=30 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.cpu
@pytest.mark.parametrize("shape", [(200_000,), (2, 200_000)])
def test_many_points_on_a_kernel(shape):
    t = np.linspace(-1, 1, shape[-1])
    data = np.random.default_rng(0).normal(2 * t + 1, 0.1, shape).astype(np.float32)
    with jb.engine("kernel"):
        found = jb.curve_fit(lambda t, p: p[0] * t + p[1], t, data, np.zeros(2, np.float32))
    line, covariance = np.polyfit(t, data.T.astype(float), 1, cov=True)
    assert found.success.all()
    assert_allclose(found.x, line.T, rtol=1e-5)
    assert_allclose(found.cov, covariance.T, rtol=1e-4, atol=1e-12)


@cache
def reference():
    return fit(curves(40))


@pytest.mark.cpu
@pytest.mark.parametrize("shape", [(0,), (1,), (3,), (5,), (7,), (9,), (15,), (17,), (5, 8)])
def test_any_batch_takes_the_same_kernels_and_gives_the_same_bits(shape, monkeypatch):
    count, expected = np.prod(shape), reference()
    monkeypatch.setattr(Target, "compile", lambda *_: pytest.fail("it compiled a kernel"))
    found = fit(curves(40)[:count].reshape(*shape, TIMES.size))
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_array_equal(ours, np.reshape(theirs[:count], ours.shape))


def test_operands_that_have_only_some_batch_axes():
    def nearest(target, upper, shift):
        return jb.minimize(lambda x: (x - target - shift) ** 2, 0.0, upper=upper).x

    a, b, c = np.arange(3.0), np.arange(4.0) / 2, np.arange(15.0).reshape(5, 3) / 10
    mapped = jax.vmap(jax.vmap(jax.vmap(nearest, (0, None, 0)), (None, 0, None)), (None, None, 0))
    with jb.engine("kernel"):
        found = mapped(a, b, c)
    assert_allclose(found, np.minimum((a[None] + c)[:, None], b[None, :, None]), atol=1e-7)


def test_a_kernel_under_scan_grad_and_shard_map():
    def total(data):
        rates = jax.lax.scan(lambda _, rows: (None, fit(rows).x), None, data)[1]
        return rates.sum(keepdims=True)

    mesh, data = jax.sharding.Mesh(jax.devices(), ("rows",)), curves(24).reshape(8, 3, -1)
    rows = jax.P("rows")
    with jb.engine("kernel"):
        sharded = jax.shard_map(total, mesh=mesh, in_specs=rows, out_specs=rows)
        slope = jax.jit(jax.grad(lambda data: sharded(data).sum()))(data)
    change = np.random.default_rng(1).normal(0, 1e-5, data.shape)
    above, below = (fit(data + sign * change, tol=1e-12).x.sum() for sign in (1, -1))
    assert_allclose(np.sum(slope * change), (above - below) / 2, rtol=1e-4)


@pytest.mark.cpu
@pytest.mark.parametrize("ydata", [curves(1)[0], curves(130)], ids=["one", "batch"])
def test_another_model_runs_on_xla_unasked_and_the_method_stays_a_kernel(ydata, engines):
    program = jax.jit(partial(fit, model=smoothed_decay)).lower(ydata)
    assert "runs on the XLA engine: kernels have no fft" in engines.text
    assert "stablehlo.while" in program.as_text()
    assert "jaxbound_kernel" in program.as_text()
    found, expected = program.compile()(ydata), fit(ydata)
    assert_allclose(found.x, expected.x, atol=1e-6)
    assert_allclose(found.residual, expected.residual, atol=1e-6)


def test_insisting_names_the_operation_and_its_line():
    line = smoothed_decay.__code__.co_firstlineno + 1
    with (
        jb.engine("kernel"),
        pytest.raises(ValueError, match=rf"no fft, at .*test_engines.py:{line}:"),
    ):
        fit(curves(2), smoothed_decay)


def fit_in_pool():
    with jb.pool_width(4):
        fit(curves(2))


@pytest.mark.parametrize(
    ("solve", "reason"),
    [
        (lambda: jb.minimize(jb.black_box(np.sum), [1.0]), "black box"),
        (lambda: jb.minimize(jnp.sum, [1.0], callback=print), "callback"),
        (lambda: jb.minimize(jnp.sum, np.ones(2000)), "more than 1024 variables"),
        (lambda: jb.minimize(lambda x: x.astype(jnp.float16) ** 2, 1.0), "float16"),
        (lambda: jb.minimize(lambda x: jnp.sort(jnp.tile(x, 99))[0], 1.0), "sort of more than"),
        (fit_in_pool, "pool_width"),
        (lambda: jax.export.export(jax.jit(fit))(curves(2)), "exported"),
    ],
)
def test_insisting_names_any_other_obstacle(solve, reason):
    with jb.engine("kernel"), pytest.raises(ValueError, match=reason):
        solve()


@pytest.mark.parametrize(("name", "error"), [("llvm", ValueError), (None, TypeError)])
def test_an_unknown_engine_is_named(name, error):
    with pytest.raises(error, match="one of 'auto', 'kernel', 'xla'"):
        jb.engine(name)


@pytest.mark.cpu
def test_no_cache_hides_the_choice_and_it_is_logged(engines):
    jitted = jax.jit(lambda data: fit(data).x)
    assert "jaxbound_kernel" in jitted.lower(curves(2)).as_text()
    assert engines.messages == ["'lm' runs on a kernel"]
    with jb.engine("xla"):
        assert "jaxbound_kernel" not in jitted.lower(curves(2)).as_text()


@pytest.mark.cpu
def test_what_nothing_reads_is_not_computed():
    def kernels(field):
        program = jax.jit(lambda data: getattr(fit(data), field)).lower(curves(2)).compile()
        return program.as_text().count('custom_call_target="jaxbound_kernel')

    assert [kernels(field) for field in ("x", "stderr", "residual")] == [1, 2, 2]


@pytest.mark.cpu
def test_solve_many_and_dask_give_a_kernel_one_thread(monkeypatch):
    threads, call = [], compiler.Kernel.__call__
    monkeypatch.setattr(
        compiler.Kernel, "__call__", lambda *given: threads.append(given[-1]) or call(*given)
    )
    for data in (curves(40), dask.array.from_array(curves(40), (14, -1))):
        threads.clear()
        with jb.engine("kernel"):
            found = jb.solve_many(lambda curve: fit(curve).x, data)
        assert_allclose(found, reference().x, atol=1e-9)
        assert set(threads) == {1}


SCRIPT = """
import jax, numpy as np, jaxbound as jb
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
found = jax.jit(jax.vmap(lambda c: jb.minimize(lambda x: (x - c) ** 2, 0.0).x))(np.arange(3.0))
print(any(hits), np.round(found, 3).tolist())
"""


@pytest.mark.cpu
def test_another_process_finds_a_kernel_in_the_persistent_cache(tmp_path):
    settings = {
        "COMPILATION_CACHE_DIR": str(tmp_path),
        "PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    environment = os.environ | {f"JAX_{name}": value for name, value in settings.items()}
    outputs = [
        subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, text=True)
        for _ in range(2)
    ]
    assert outputs == ["False [0.0, 1.0, 2.0]\n", "True [0.0, 1.0, 2.0]\n"]


def slow(spin, target):
    """Many thousands of these would take hours."""

    def objective(x):
        return (x - target) ** 2 + 1e-9 * spin(
            jax.lax.fori_loop(0, 10**4, lambda _, y: jnp.sin(y), x)
        )

    return jb.minimize(objective, 1.0, grad="jvp").x


@pytest.mark.skipif(os.name == "nt", reason="it sends a signal")
@pytest.mark.parametrize("spin", [jnp.abs, jax.lax.erf_inv], ids=["kernel", "pool"])
@pytest.mark.usefixtures("keyboard")
@pytest.mark.cpu
def test_ctrl_c_ends_a_batch_that_shows_its_progress(spin, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(monitor, "_QUIET_SECONDS", 0.01)

    def interrupt_once_it_shows():
        while "/10.0M" not in screen.getvalue():
            time.sleep(0.01)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    before = set(threading.enumerate())
    threading.Thread(target=interrupt_once_it_shows, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        jax.vmap(partial(slow, spin))(np.zeros(10**7, np.float32))
    for thread in set(threading.enumerate()) - before:
        if thread.name.startswith("jaxbound"):
            thread.join(60)
            assert not thread.is_alive()
    assert reference().success.all()
