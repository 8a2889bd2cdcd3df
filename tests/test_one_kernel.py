"""What is admitted to a single kernel compiles and is right there; all else is kept out."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.interpreters import partial_eval
from numpy.testing import assert_allclose
from problems import rosenbrock

import jaxbound as jb
from jaxbound._api.methods import METHODS
from jaxbound._engines import one_kernel
from jaxbound._engines.lane_sums import sum_axes
from jaxbound._engines.one_kernel import PLAIN_PRIMITIVES, Kernel, in_one_kernel

needs_kernels = pytest.mark.skipif(not one_kernel.JAX_IS_TESTED, reason="this JAX is not trusted")
UNARY = """neg abs sign square sqrt rsqrt cbrt floor ceil round exp exp2 expm1 log log1p logistic
erf erfc lgamma digamma sin cos tan asin acos atan sinh cosh tanh asinh is_finite stop_gradient"""
BINARY = "add sub mul div rem min max pow atan2 nextafter eq ne lt le gt ge"
ON_BITS = """bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical
shift_right_arithmetic"""


def everything(x, matrix):
    index = jnp.argmax(x)
    bits, table = lax.bitcast_convert_type(x.astype("float32"), jnp.uint32), x.reshape(2, 3)
    return [
        *(getattr(lax, name)(x) for name in UNARY.split()),
        *(getattr(lax, name)(x, x[::-1]) for name in BINARY.split()),
        *(getattr(lax, name)(bits, bits % 5) for name in ON_BITS.split()),
        *(reduce(matrix, 1) for reduce in (jnp.sum, jnp.min, jnp.max, jnp.argmin, jnp.cumsum)),
        *(reduce(matrix) for reduce in (jnp.sum, jnp.prod, jnp.all, jnp.any)),
        *(jnp.tile(x, 2), jnp.pad(x, 1), jnp.stack([x, x]), jnp.append(x, x), jnp.copy(x), ~bits),
        *(*jnp.split(x, 2), *jnp.unstack(table), table.T, table[0], lax.iota(jnp.int32, 3)),
        *(x[jnp.array([index, 0])], lax.dynamic_update_slice(x, x[:1], [index]), x[index]),
        *(table @ table.T, x @ x, jnp.einsum("ij,ik->ikj", table, table), table[:, :0] @ x[:0]),
        lax.clamp(x[0], x, x[4]),
        jnp.exp(lax.optimization_barrier(jnp.tile(matrix, (100, 1)))),
        jax.grad(lambda x: jnp.sum(x**3 * x))(x),
        jax.nn.relu(x - 0.5),
        in_one_kernel(lambda y: y @ x, x + 1),
        sum_axes(matrix.T, [0]),
        lax.switch(index, [jnp.sin, jnp.cos, lambda x: x * (x @ x)], x),
        lax.while_loop(lambda y: y @ y < 50, lambda y: 2 * y, x),
        lax.scan(lambda y, row: (y + row @ row, y), x[0], table)[1],
    ]


def kernels_in(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text().count("xla_cpu_small_call")


@needs_kernels
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_admitted_operation_at_the_largest_size(dtype):
    random = np.random.default_rng(0)
    x = random.uniform(0.1, 0.9, 6).astype(dtype)
    matrix = random.uniform(0.99, 1.01, (3, one_kernel._LARGEST_REDUCTION // 3)).astype(dtype)
    used = {step.primitive.name for step in Kernel.of(everything, x, matrix).program.equations()}
    # The first two occur only under a mesh, and the others only in some versions of JAX.
    optional = {"pvary", "jaxbound_forget_varying", "stack", "unstack", "tile"}
    assert PLAIN_PRIMITIVES - optional <= used <= PLAIN_PRIMITIVES

    def fused(x):
        return in_one_kernel(everything, x, matrix)

    assert kernels_in(fused, x) == 1
    for found, expected in zip(jax.jit(fused)(x), jax.jit(everything)(x, matrix), strict=True):
        assert_allclose(found, expected, rtol=1000 * np.finfo(dtype).eps)


@needs_kernels
def test_operands_that_are_unread_empty_constant_or_passed_through():
    def fused(*operands):
        return in_one_kernel(lambda a, b, c, empty: (a, jnp.where(True, b, c), empty), *operands)

    results = jax.jit(fused)(*np.eye(3), np.zeros((0, 2)))
    assert_allclose(np.array(results[:2]), np.eye(3)[:2])
    assert results[2].shape == (0, 2)
    large = np.arange(4000.0)
    assert_allclose(jax.jit(lambda a: fused(a, large, large + 1, np.zeros(0)))(1.0)[1], large)


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        lambda x: x.at[jnp.argmax(x)].add(1),
        lambda x: jnp.tile(x, 64).sum(),
        lambda x: jnp.outer(x, x[:8]).T @ jnp.outer(x, x[:8]),
        lambda x: lax.cond(x[0] > 0, jnp.sort, jnp.abs, x),
        lambda x: jnp.abs(x + 1j),
        lambda x: jax.debug.callback(lambda: None),
    ],
)
def test_what_a_kernel_cannot_do_stays_outside(function):
    assert kernels_in(lambda x: in_one_kernel(function, x), np.ones(64)) == 0


@needs_kernels
@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_one_kernel_and_solves_a_small_batch_in_turn(method):
    def solve(start):
        return jb.least_squares(lambda x: x**2 - 2, start, method=method).x

    text = jax.jit(jax.vmap(solve)).lower(np.ones((77, 3))).as_text()
    assert text.count("xla_cpu_small_call") == 1
    assert not re.search(r"stablehlo\.while.*tensor<3x77xf64>", text)


TIMES = np.arange(11.0)


def fit_line(data):
    return jb.curve_fit(lambda t, p: p[0] * t + p[1], TIMES, data, [0.0, 0.0])


@needs_kernels
def test_a_whole_pool_is_one_kernel_and_carries_only_what_is_read():
    data = np.random.default_rng(0).normal(size=(2053, TIMES.size))
    lines = jax.jit(lambda data: fit_line(data).x).lower(data)
    assert lines.as_text().count("xla_cpu_small_call") == 1
    assert "scatter" not in lines.as_text()
    assert "rsqrt" not in lines.as_text()
    assert "rsqrt" in jax.jit(lambda data: fit_line(data).cov).lower(data).as_text()
    assert_allclose(lines.compile()(data), np.polyfit(TIMES, data.T, 1).T, atol=1e-7)


def test_a_solve_that_was_pruned_keeps_its_derivative():
    traced = jax.make_jaxpr(lambda data: fit_line(data).x)(TIMES)
    pruned, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True], instantiate=True)
    (found,) = jax.jacfwd(lambda data: jax.core.eval_jaxpr(pruned, traced.consts, data))(TIMES**2)
    assert_allclose(found, np.linalg.pinv(np.vander(TIMES, 2)), atol=1e-9)


@needs_kernels
def test_the_method_is_a_kernel_even_if_the_objective_is_not():
    def solve(start):
        return jb.minimize(lambda x: rosenbrock(jnp.sort(x)), start, upper=[0.5, 9]).x

    assert kernels_in(solve, np.array([0.0, 1.0])) == 1


def test_no_kernel_where_the_compiler_may_add_a_collective_or_be_another():
    def mean(data):
        return jb.minimize(lambda x: jnp.sum((x - data) ** 2), 0.0).x

    mesh = jax.sharding.Mesh(jax.devices(), ("points",))
    data = jax.device_put(np.arange(8.0), jax.NamedSharding(mesh, jax.P("points")))
    assert kernels_in(mean, data) == 0
    assert_allclose(mean(data), 3.5)
    assert "small_call" not in jax.export.export(jax.jit(mean))(np.arange(8.0)).mlir_module()
