"""Each rule of the kernel compiler computes what XLA does."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels import assert_agree, by_xla, on_kernel, on_kernel_alone, on_threads, stages_of

from jaxbound._core.records import loop, when
from jaxbound._core.varying import unit_vectors
from jaxbound._core.zeros import along_unit_vectors
from jaxbound._engines.kernel.rules.table import RULES
from jaxbound._linalg.products import gram_of

PROBLEMS = 19
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.5, 1e30, -1e-30, np.inf, -np.inf, np.nan]
UNARY = "neg abs sign square sqrt rsqrt floor ceil round is_finite stop_gradient"
BINARY = "add sub mul div rem min max eq ne lt le gt ge"
BITS = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical shift_right_arithmetic"
FUNCTIONS = """exp exp2 expm1 log log1p cbrt logistic sinh cosh tanh asinh acosh atanh sin cos tan
asin acos atan erf erfc lgamma digamma bessel_i0e bessel_i1e"""


def pairs(values, dtype):
    return [one.ravel() for one in np.meshgrid(*[np.array(values).astype(dtype)] * 2)]


def apply_all(names, *arguments):
    return {name: getattr(lax, name)(*arguments) for name in names.split()}


def on_floats(a, b):
    whole = a.astype(jnp.int32), a.astype(jnp.uint8), a.astype(bool), a.astype(jnp.float32)
    return (
        apply_all(UNARY, a) | apply_all(BINARY, a, b),
        [a**power for power in (-2, 0, 1, 2, 5)],
        (*whole, jnp.round(a), lax.clamp(-jnp.ones_like(a), a, b), jnp.signbit(a)),
        (0.0 * a, a - a, lax.nextafter(jnp.where(a == 0, 1, a), b), jnp.fmin(a, b), a % b),
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_arithmetic_at_special_values(dtype):
    a, b = pairs(SPECIAL, dtype)
    for run in (on_kernel, on_threads):
        assert_agree(run(on_floats, a, b), by_xla(jax.vmap(on_floats))(a, b))


def on_integers(a, b):
    flag = a > b
    return (
        apply_all(f"{BINARY} {BITS}", a, b),
        (-a, ~a, jnp.abs(a), lax.sign(a), a**3, a // b, a.astype(jnp.int16), a.astype(jnp.float64)),
        (flag & (a > 0), flag ^ (b > 0), ~flag, flag < (a > 1), flag.astype(a.dtype)),
        (jnp.maximum(flag, b > 1), lax.select_n(jnp.clip(a, 0, 2).astype(jnp.int32), a, b, a + b)),
    )


@pytest.mark.parametrize("dtype", ["int8", "int32", "uint32", "int64"])
def test_integers_never_trap(dtype):
    limits = np.iinfo(dtype)
    a, b = pairs([0, 1, -1, 2, 7, -7, 31, 32, 64, limits.min, limits.max], dtype)
    for run in (on_kernel, on_threads):
        assert_agree(run(on_integers, a, b), by_xla(jax.vmap(on_integers))(a, b))


def halve_until_small(a):
    return lax.while_loop(
        lambda c: jnp.abs(c[0]).max() > 0.4, lambda c: (c[0] / 2, c[1] + 1), (a, 0)
    )


def fill_while_small(v):
    """Lanes stop at different times, and the array changes in place."""

    def fill(carry):
        k, filled, _ = carry
        return k + 1, filled.at[k].add(filled[k - 1]), filled

    return lax.while_loop(lambda c: (c[0] < v.size) & (c[1][c[0]] < 1), fill, (1, v, 0 * v))


def swap_in_loop(v):
    return lax.fori_loop(0, 3, lambda _, c: (c[1][::-1], c[0] + c[1]), (v, 2 * v))


@jax.custom_vjp
def clipped_gradient(x):
    return x


clipped_gradient.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -1, 1),))


def pushed_forward(a, x):
    output, push = jax.linearize(lambda x: jnp.exp(x[0] * a[1]) * x[2] + jnp.sin(x) @ a, x)
    return output, jax.vmap(push)(unit_vectors(x))


def table(v):
    """A constant that the compiler meets inside a call."""
    return jax.jit(lambda v: v * np.linspace(1, 2, v.size, dtype=v.dtype))(v)


def impedance(a, v):
    z = a[0, 0] + a[0, 1] / (1 + lax.complex(0 * v, jnp.abs(v)) ** 0.8) + 1 / jnp.sqrt(v * 1j + 3)
    total = lax.fori_loop(0, 2, lambda _, y: jnp.conj(y) * z[0], z)
    return z, total, jnp.angle(z), abs(z), z @ z, jnp.cumsum(z), when(v[0] > 0, jnp.exp, z)


# Each takes a matrix and a vector, and an index that may be out of range.
FAMILIES = {
    "functions": lambda a, v, k: (
        apply_all(FUNCTIONS, 0.1 + jnp.abs(v[:2]) % 0.3),
        (jnp.abs(v) ** a[0, 0], jnp.arctan2(v, v[0]), lax.pow(v[0], k % 3), jnp.log2(v * v)),
        [getattr(lax, name)(v, v, v) for name in ("fma", "fmuladd") if hasattr(lax, name)],
        (jnp.polyval(a[0, :3], v), jax.grad(jnp.tanh)(v[0]), jnp.exp(a) * a[:1] / a[:, :1]),
    ),
    "shapes": lambda a, v, k: (
        (a.T.reshape(-1), jnp.exp(a).reshape(a.shape[::-1]), lax.reshape(a, (a.size,), (1, 0))),
        (a[::-1, 1::2], jnp.sin(a)[None, :, None].squeeze(0), jnp.tile(a, (2, 1)), jnp.tile(v, 2)),
        (jnp.concatenate([a, a[:1] * 2, a[:0]]), jnp.append(v, a), jnp.stack([v, -v], axis=-1)),
        (
            jnp.pad(a, ((1, 0), (0, 2))),
            lax.pad(a, v[0], ((1, 1, 1), (0, -1, 0))),
            jnp.pad(v[:1], 9),
        ),
        (*jnp.split(v, [2]), *jnp.unstack(a[:2]), jnp.arange(v.size) * v, jnp.diagonal(a)),
        (jnp.roll(v, 2), jnp.diff(jnp.cos(v), 2), jnp.triu(a), table(v), jnp.empty((0, 2))),
    ),
    "reductions": lambda a, v, k: (
        [a.sum(axis) for axis in (0, 1, None)],
        (
            a.max(0),
            a.min(),
            (a > 0).any(1),
            (a > -2).all(),
            (v > 0).sum(),
            v[:0].sum(),
            v[:9].prod(),
        ),
        (jnp.argmax(a, 0), jnp.argmin(a, 1), jnp.argmax(jnp.log(v)), jnp.argmax(v > 0)),
        (jnp.log(a).max(1), jnp.where(v > 1.5, jnp.inf, v).sum(), lax.reduce_xor(v > 0, [0])),
        (
            jnp.cumsum(a, 0),
            lax.cumsum(a, 1, True),
            lax.cummax(v),
            lax.cummin(v),
            jnp.cumprod(v[:9]),
        ),
        (jnp.sort(a, 0), jnp.argsort(jnp.log(a).round()), jnp.std(v), jax.nn.softmax(a)),
    ),
    "products": lambda a, v, k: (
        (a @ a.T, a.T @ jnp.exp(a), v @ v, a @ a[0], a[:, 0] @ a, jnp.outer(v[:5], v)),
        (jnp.einsum("ij,ij->i", a, a), jnp.einsum("ij,ik->ikj", a, a[:, :2]), a[:, :0] @ v[:0]),
        lax.dot(a > 0, a[0] > 0, preferred_element_type=jnp.int32),
        (gram_of(a), gram_of(a.T), gram_of(a[:, :2]), gram_of(a.T[:, :9])),
    ),
    "indexing": lambda a, v, k: (
        (v[k], a[k], a[:, k], a[k, k + 1], jnp.take(v, jnp.array([0, k, -k])), v[np.array([2, 0])]),
        (lax.dynamic_slice(v, [k], [v.size - 2]), lax.dynamic_update_slice(v, v[:2] ** 2, [k])),
        (jnp.take_along_axis(a, jnp.argmax(a, 1)[:, None], 1), v[(v * 9).astype(int)]),
        (a.at[1].add(a[0]), a.at[:, k].set(1), a.at[k].multiply(2, mode="clip").at[0, 0].set(7)),
        (v.at[(v * 3).astype(int)].add(v), v.at[jnp.array([k, k])].max(v[:2]), v.at[1:].min(0)),
        jnp.searchsorted(jnp.cumsum(v * v), a),
        (v.at[k].subtract(1), jnp.interp(v, jnp.arange(v.size, dtype=v.dtype) - 2, v)),
        jax.grad(lambda v: jnp.sum(v[jnp.array([k, 1, 1])] ** 2) + v[1:] @ v[:-1])(v),
    ),
    "branches": lambda a, v, k: (
        (when(v[0] > 0, jnp.sin, a), when(v[0] > 99, jnp.sin, v), when(True, jnp.cos, v)),
        when(v[1] > 0, lambda c: (c[1], when(v[2] > 0, jnp.abs, c[0])), (v, -v)),
        lax.switch(k, [lambda: v * 2, lambda: v, lambda: jnp.ones_like(v)]),
        lax.cond(v[0] > 0, lambda: (a.sum(), a * a), lambda: (v.max(), jnp.exp(a))),
        # In the lanes that do not take it, this loop would never end.
        when(v[0] > 0, lambda x: lax.while_loop(lambda x: x < 9, lambda x: 2 * x, x), v[0]),
    ),
    "loops": lambda a, v, k: (
        (halve_until_small(a), fill_while_small(v), swap_in_loop(v)),
        (jax.vmap(halve_until_small)(a * 9), jax.vmap(jax.vmap(halve_until_small))(a * 9)),
        loop(3, lambda i, c: (c[1], c[1] + a[i, 0]), (v[0] * 0, jnp.ones((), v.dtype))),
        loop(3, lambda i, b: b.at[2 - i].set(b[i] * v[i]), a, unroll=True),
        lax.scan(lambda total, row: (total + row, total), a[0], a, reverse=True),
        lax.scan(lambda total, x: (total + x, x), v[0], v[:0]),
        jax.grad(lambda v: lax.scan(lambda y, x: (jnp.sin(y * x + 1), y), v[0], v)[1].sum())(v),
    ),
    "calls": lambda a, v, k: (
        (jax.nn.relu(a), jax.grad(lambda b: jax.checkpoint(jax.nn.logsumexp)(b))(a)),
        (jax.grad(lambda v: clipped_gradient(v) @ v)(v), lax.optimization_barrier(v), 1.5),
        along_unit_vectors(partial(pushed_forward, a))(a[:, 0]),
    ),
    "complex": lambda a, v, k: impedance(a, v),
}
# In registers, with one axis in a loop, and with all of them in loops and vectors.
SHAPES = {"small": ((3, 4), 5), "mixed": ((3, 17), 11), "large": ((13, 18), 70)}


def arguments(size, dtype):
    random, (shape, length) = np.random.default_rng(0), SHAPES[size]
    a, v = (random.normal(size=(PROBLEMS, *one)).astype(dtype) for one in (shape, (length,)))
    return a, v, np.array([0, 1, 2, -1, 3, 99, -99, 2**31 - 2, -(2**31)] * 3, np.int32)[:PROBLEMS]


@pytest.mark.parametrize(
    ("size", "dtype"), [("small", "float32"), ("mixed", "float64"), ("large", "float32")]
)
@pytest.mark.parametrize("function", FAMILIES.values(), ids=FAMILIES)
def test_a_family_agrees_with_xla_in_lanes_in_threads_and_alone(function, size, dtype):
    given, reference = arguments(size, dtype), by_xla(function)
    expected = [reference(*row) for row in zip(*given, strict=True)]
    for run in (on_kernel, on_threads):
        assert_agree(run(function, *given), jax.tree.map(lambda *rows: np.stack(rows), *expected))
    assert_agree(on_kernel_alone(function, *(one[5] for one in given)), expected[5])


def test_every_rule_is_tested():
    one = [array[0] for array in arguments("large", "float32")]
    calls = [(on_floats, one[1], one[1]), (on_integers, one[2], one[2])]
    calls += [(function, *one) for function in FAMILIES.values()]
    met = {step.name for call in calls for step in stages_of(*call)[0].finish.all_steps()}
    in_some_versions = {
        "empty",
        "empty2",
        "polynomial",
        "one_minus_square",
        "log2",
        "fma",
        "fmuladd",
    }
    # Only a solve can wait, which `test_waiting.py` sees to.
    assert set(RULES) - met - in_some_versions == {"jaxbound_once_gathered"}


@pytest.mark.parametrize("run", [on_kernel_alone, lambda f, x: on_kernel(f, x[None, :4000])])
def test_a_long_sum_keeps_its_digits(run):
    total, count = run(lambda x: (x.sum(), x.size), np.full(200_003, 0.1, np.float32))
    np.testing.assert_allclose(total, 0.1 * count, rtol=2e-6)
