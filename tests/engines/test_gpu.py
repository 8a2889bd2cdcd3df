"""Solves with a thread for each problem: on an NVIDIA GPU, or else on an emulated one."""

import logging
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from decays import curves, fit
from emulated_gpu import LOG, REFUSAL, any_gpu, emulated_gpu
from kernels import on_cpu, on_threads, stages_of
from numpy.testing import assert_allclose, assert_array_equal

import jaxbound as jb
from jaxbound._engines.kernel.cuda import compiler, driver
from jaxbound._engines.kernel.cuda.compiler import compile_for_gpu
from jaxbound._engines.kernel.runtime import SLOTS, runtime


def on_both(function, *arguments):
    """Its results on a GPU and on the CPU."""
    with any_gpu(), jb.engine("kernel"):
        found = jax.device_get(jax.jit(lambda *given: function(*given))(*arguments))
    with on_cpu():
        return found, jax.device_get(function(*arguments))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_threads_that_take_many_problems_each_solve_every_one(dtype):
    count = 500_000 if jax.default_backend() == "gpu" else 150
    data, random = curves(3 * count, dtype).reshape(3, count, -1), np.random.default_rng(1)
    sigma, where = random.uniform(1, 2, (3, 1, 12)), random.random((3, count)) > 0.2
    where[1, :100] = False  # Whole warps then have nothing to do.
    found, expected = on_both(lambda *a: fit(a[0], sigma=a[1], where=a[2]), data, sigma, where)
    assert_array_equal(found.success, where)
    assert_allclose(found.fun, expected.fun, rtol=3000 * np.finfo(dtype).eps)
    assert_allclose(found.x, expected.x, atol=50 * np.finfo(dtype).eps ** 0.5)


def test_operands_that_have_only_some_batch_axes():
    def nearest(target, upper, shift):
        return jb.minimize(lambda x: jnp.sum((x - target - shift) ** 2), np.zeros(2), upper=upper).x

    a, b, c = np.arange(6.0).reshape(3, 2), np.arange(4.0) / 2, np.arange(30.0).reshape(5, 3, 2) / 9
    mapped = jax.vmap(jax.vmap(jax.vmap(nearest, (0, None, 0)), (None, 0, None)), (None, None, 0))
    with any_gpu(), jb.engine("kernel"):
        found = mapped(a, b, c)
    assert_allclose(found, np.minimum((a[None] + c)[:, None], b[:, None, None]), atol=1e-7)


def test_threads_whose_arrays_outgrow_local_memory():
    def twins(t, p):
        """Its Jacobian is singular, so it must be stored and orthogonalised."""
        return (p[0] + p[2]) * jnp.exp(-p[1] * t)

    times = np.linspace(0, 3, 1000)
    found, expected = on_both(partial(fit, model=twins, times=times), curves(140, times=times))
    assert found.success.all()
    assert_allclose(found.fun, expected.fun, rtol=1e-9)
    assert_allclose(found.stderr[:, 1], expected.stderr[:, 1], rtol=1e-5)


def test_a_kernel_under_scan_grad_and_shard_map():
    def total(data):
        return jax.lax.scan(lambda _, rows: (None, fit(rows).x), None, data)[1].sum(keepdims=True)

    data, change = (
        curves(24).reshape(8, 3, -1),
        np.random.default_rng(1).normal(0, 1e-5, (8, 3, 12)),
    )
    mesh, rows = jax.sharding.Mesh(jax.devices()[:2], ("rows",)), jax.P("rows")
    with any_gpu(), jb.engine("kernel"):
        sharded = jax.shard_map(total, mesh=mesh, in_specs=rows, out_specs=rows)
        slope = np.asarray(jax.jit(jax.grad(lambda data: sharded(data).sum()))(data))
    with on_cpu():
        above, below = (fit(data + sign * change, tol=1e-12).x.sum() for sign in (1, -1))
    assert_allclose(np.sum(slope * change), (above - below) / 2, rtol=1e-4)


def test_solve_many_launches_from_its_threads():
    with any_gpu(), jb.engine("kernel"):
        found = jb.solve_many(lambda curve: fit(curve).x, curves(40), chunk_size=16)
    with on_cpu():
        assert_allclose(found, fit(curves(40)).x, atol=1e-6)


def test_the_kernel_is_taken_only_when_asked_for_and_then_warns(caplog):
    caplog.set_level(logging.INFO, "jaxbound")
    program = jax.jit(lambda data: fit(data).x)
    with any_gpu():
        assert "jaxbound_kernel" not in program.lower(curves(2)).as_text()
        assert "XLA engine: kernels for GPUs are untried" in caplog.text
        with jb.engine("kernel"), pytest.warns(UserWarning, match="untried on hardware"):
            assert "jaxbound_kernel" in program.lower(curves(2)).as_text()


@pytest.mark.parametrize(
    ("count", "points", "refusal"),
    [(3, 100, None), (3, 20_000, "too few"), (5000, 20_000, None), (5000, 200_000, "too large")],
)
def test_many_points_need_many_problems(count, points, refusal):
    def level(ydata):
        return jb.curve_fit(lambda t, p: p + 0 * t, np.zeros(points), ydata, 0.0).x

    outcome = pytest.raises(ValueError, match=refusal) if refusal else nullcontext()
    with any_gpu(), jb.engine("kernel"), outcome:
        program = jax.jit(level).lower(jax.ShapeDtypeStruct((count, points), float)).as_text()
        assert "jaxbound_kernel" in program


def test_a_batch_of_any_size_takes_the_same_kernels(monkeypatch):
    def lowered(count):
        return jax.jit(fit).lower(jax.ShapeDtypeStruct((count, 12), float)).as_text()

    with any_gpu(), jb.engine("kernel"):
        lowered(10)
        monkeypatch.setattr(compiler, "_module_of", lambda *_: pytest.fail("it compiled a kernel"))
        assert "jaxbound_kernel" in lowered(10**7)


def test_a_quotient_in_float32_is_exact_if_it_can_be():
    random, tiny, huge = np.random.default_rng(0), np.finfo("f").tiny, np.finfo("f").max
    quotients = random.integers(1, 2**11, 500).astype("f")
    divisors = np.ldexp(random.integers(1, 2**11, 500), random.integers(-90, 90, 500)).astype("f")
    assert_array_equal(on_threads(jnp.divide, quotients * divisors, divisors), quotients)
    a, b = (one.ravel() for one in np.meshgrid(*[np.float32([huge, huge / 3, 7, -tiny])] * 2))
    with np.errstate(all="ignore"):
        assert_allclose(on_threads(jnp.divide, a, b), a / b, rtol=2e-7, atol=tiny)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_remainder_is_exact(dtype):
    random, reach = np.random.default_rng(0), np.finfo(dtype).maxexp - 40
    a, b = np.ldexp(random.normal(size=(2, 500)), random.integers(-reach, reach, (2, 500)))
    a, b = a.astype(dtype), b.astype(dtype)
    assert_array_equal(on_threads(jax.lax.rem, a, b), np.fmod(a, b))


@pytest.mark.parametrize(
    ("refused", "is_logged"), [("cuKernelGetFunction", True), ("cuLaunchKernel", False)]
)
def test_a_drivers_error_raises_with_its_text(refused, is_logged, monkeypatch):
    text = rf"(?s)error 701\): {REFUSAL.decode()}.*{LOG.decode() * is_logged}"
    with emulated_gpu() as stand_in:
        monkeypatch.setattr(stand_in, "refused", refused)
        with pytest.raises(RuntimeError, match=text):
            jax.block_until_ready(square(len(refused)))


def square(number):
    """By a new kernel for each number."""
    kernel = compile_for_gpu(stages_of(lambda x: x * number, 1.0)[0], [None], driver.local_gpu())
    return jax.jit(lambda x: kernel((1,), [x], None, None)[0])(np.full(1, float(number)))


def test_code_is_compiled_only_for_devices_in_use_and_unloaded_once_they_are_idle():
    with emulated_gpu() as stand_in:
        assert driver.local_gpu().capability == 75
        stand_in.calls.clear()
        assert square(3) == 9
        code = compile_for_gpu(stages_of(jnp.negative, 1.0)[0], [None], driver.local_gpu()).code
        for digest in range(2, 4 + 2 * SLOTS, 2):
            runtime(driver.platform).load(digest, code)
    assert {device for name, device in stand_in.calls if name == "cuKernelGetFunction"} == {1}
    ends = [call for call in stand_in.calls if call[0] in ("cuCtxSynchronize", "cuLibraryUnload")]
    assert ends[:4] == [("cuCtxSynchronize", 1), ("cuLibraryUnload", None)] * 2


@pytest.mark.gpu
def test_code_that_the_driver_rejects_raises_with_its_text():
    with pytest.raises(RuntimeError, match=r"(?s)CUDA error \d+\): .*PTX.*nonsense"):
        runtime(driver.platform).load(2, b".version 7.0\n.target sm_75\nnonsense")


@pytest.mark.gpu
def test_code_that_the_cache_has_dropped_is_loaded_again_by_the_program():
    rows = np.arange(40.0)
    kernel, other = (
        compile_for_gpu(stages_of(function, rows[0])[0], [None], driver.local_gpu())
        for function in (lambda x: 3 * x + 1, jnp.negative)
    )
    program = jax.jit(lambda rows: kernel(rows.shape, [rows], None, None)[0]).lower(rows).compile()
    before = program(rows)
    for digest in range(2, 4 + 2 * SLOTS, 2):
        runtime(driver.platform).load(digest, other.code)
    assert kernel.digest not in [slot.digest for slot in runtime(driver.platform)._slots]
    assert_array_equal([before, program(rows)], [3 * rows + 1] * 2)


@pytest.mark.gpu
@pytest.mark.parametrize("callback", [None, lambda _: False], ids=["kernel", "host loop"])
def test_a_solve_stays_on_the_device_of_its_data(callback):
    for device in (jax.devices("cpu")[0], *jax.local_devices()):
        found = fit(jax.device_put(curves(1)[0], device), callback=callback)
        assert found.success
        assert found.x.devices() == {device}
