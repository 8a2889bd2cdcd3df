"""A kernel's elementary functions, against higher precision and, at special values, against XLA."""

from functools import cache
from itertools import product

import jax
import mpmath
import numpy as np
import pytest
from jax import lax
from kernels import by_xla, on_kernel, on_threads

POINTS = 400


def bessel(order):
    return lambda x: mpmath.besseli(order, x) * mpmath.exp(-abs(x))


# The truth, and the error allowed in ulps.
REAL = {
    "exp": (mpmath.exp, 2),
    "exp2": (lambda x: 2**x, 2),
    "expm1": (mpmath.expm1, 3),
    "log": (mpmath.log, 2),
    "log1p": (mpmath.log1p, 3),
    "pow": (mpmath.power, 3),
    "cbrt": (lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)), 2),
    "logistic": (mpmath.sigmoid, 3),
    "sinh": (mpmath.sinh, 3),
    "cosh": (mpmath.cosh, 3),
    "tanh": (mpmath.tanh, 4),
    "asinh": (mpmath.asinh, 3),
    "acosh": (mpmath.acosh, 3),
    "atanh": (mpmath.atanh, 3),
    "sin": (mpmath.sin, 3),
    "cos": (mpmath.cos, 3),
    "tan": (mpmath.tan, 5),
    "asin": (mpmath.asin, 4),
    "acos": (mpmath.acos, 4),
    "atan": (mpmath.atan, 3),
    "atan2": (mpmath.atan2, 3),
    "erf": (mpmath.erf, 3),
    "erfc": (mpmath.erfc, 7),
    "lgamma": (lambda x: mpmath.loggamma(x).real, 8),
    "digamma": (mpmath.digamma, 8),
    "bessel_i0e": (bessel(0), 8),
    "bessel_i1e": (bessel(1), 8),
}
COMPLEX = {
    "abs": (abs, 3),
    "div": (lambda z, w: z / w, 4),
    "exp": (mpmath.exp, 4),
    "expm1": (mpmath.expm1, 6),
    "log": (mpmath.log, 4),
    "log1p": (mpmath.log1p, 6),
    "sqrt": (mpmath.sqrt, 3),
    "rsqrt": (lambda z: 1 / mpmath.sqrt(z), 5),
    "pow": (mpmath.power, 40),
    "sin": (mpmath.sin, 5),
    "cos": (mpmath.cos, 5),
    "tan": (mpmath.tan, 8),
    "sinh": (mpmath.sinh, 5),
    "cosh": (mpmath.cosh, 5),
    "tanh": (mpmath.tanh, 8),
    "sign": (mpmath.sign, 3),
    "logistic": (mpmath.sigmoid, 8),
}
BINARY = {"atan2", "div", "pow"}
REAL_TYPES, COMPLEX_TYPES = ["float32", "float64"], ["complex64", "complex128"]


def real_samples(name, dtype, count):
    """Arguments from all over the domain, and from where the function is hard to get right."""
    limits, random = np.finfo(dtype), np.random.default_rng(0)

    def between(low, high):
        return random.uniform(low, high, count // 4)

    def sizes(low=limits.minexp + 2, high=limits.maxexp - 0.01):
        return 2 ** between(low, high)

    def signed(values):
        return values * random.choice([-1, 1], len(values))

    def small():
        return sizes(-limits.nmant, -0.01)

    largest_log = np.log(float(limits.max))
    parts = [signed(sizes()), signed(small()), between(-2, 2), between(-10, 10)]
    match name:
        case "exp" | "expm1" | "logistic" | "sinh" | "cosh" | "exp2":
            reach = limits.maxexp if name == "exp2" else largest_log
            parts[:2] = between(-reach, reach), signed(np.r_[reach + between(-3, 1), small()][::2])
        case "log":
            parts = [sizes(), 1 + signed(small()), between(0, 2), between(0, 10)]
        case "log1p":
            parts = [sizes(), signed(small()), small() - 1, between(-1, 3)]
        case "acosh":
            parts = [1 + sizes(), 1 + small(), between(1, 2), between(1, 10)]
        case "asin" | "acos" | "atanh":
            parts = [signed(sizes(high=-1)), signed(1 - small()), between(-1, 1), between(-1, 1)]
        case "sin" | "cos" | "tan":
            parts[1:3] = signed(np.rint(sizes(0, 22)) * np.pi / 2), signed(sizes(-10, 24))
        case "erfc":
            parts[0] = between(0, np.sqrt(largest_log))
        case "lgamma" | "digamma":
            parts[0], parts[2] = sizes(), random.choice([1, 2], count // 4) + signed(small())
        case "atan2":
            x = np.concatenate(parts)
            return np.array([x, random.permutation(x)], dtype)
        case "pow":
            x = np.concatenate([sizes(), 1 + signed(small()), between(0.5, 2), -between(0.5, 10)])
            y = random.uniform(-largest_log, largest_log, count) / np.log(abs(x))
            return np.array([x, np.where(x < 0, np.rint(y), y)], dtype)
    return np.array([np.concatenate(parts)], dtype)


def complex_samples(name, dtype, count):
    random = np.random.default_rng(0)
    shape = (2 if name in BINARY else 1, count)
    exponents = random.uniform(-3, 1.5, shape)
    if name in {"abs", "div", "log", "log1p", "sqrt", "rsqrt", "sign"}:
        # Squares of these overflow or underflow.
        exponents[:, ::2] += random.uniform(-0.75, 0.75, count // 2) * np.finfo(dtype).maxexp
    elif name != "pow":
        exponents[:, ::2] = random.uniform(-30, 6, count // 2)
    return (2**exponents * np.exp(1j * random.uniform(-np.pi, np.pi, shape))).astype(dtype)


def special_values(name, dtype):
    if dtype in COMPLEX_TYPES:
        values = [complex(*parts) for parts in product([0.0, 1.0, -4.0], [0.0, -0.0, 2.0])]
    else:
        sizes = [0, 1e-30, 0.5, 1, 2, 3, 1000, 1e30, np.inf]
        values = [np.nan, *sizes, *(-float(size) for size in sizes)]
    return np.array(list(product(values, repeat=2 if name in BINARY else 1)), dtype).T


@cache
def results(dtype, run):
    """For each function, the arguments and results of its samples and of its special values."""
    names, sample = (COMPLEX, complex_samples) if dtype in COMPLEX_TYPES else (REAL, real_samples)
    samples = {name: sample(name, dtype, POINTS) for name in names}
    specials = {name: special_values(name, dtype) for name in names}
    # One kernel serves all the functions, each of which has its own arguments.
    columns = [
        np.concatenate([drawn, np.resize(special, POINTS)])
        for name in names
        for drawn, special in zip(samples[name], specials[name], strict=True)
    ]

    def every_function(*arguments):
        rest = iter(arguments)
        return [getattr(lax, name)(*(next(rest) for _ in samples[name])) for name in names]

    values = dict(zip(names, map(np.asarray, run(every_function, *columns)), strict=True))
    return (
        {name: (samples[name], values[name][:POINTS]) for name in names},
        {
            name: (specials[name], values[name][POINTS:][: specials[name].shape[1]])
            for name in names
        },
    )


def error_in_ulps(name, truth, arguments, value):
    limits = np.finfo(value.dtype)
    with mpmath.workprec(100):
        exact = truth(*(mpmath.mpmathify(argument.item()) for argument in arguments))
        size = abs(exact)
        if size > float(limits.max):
            return 0 if value == float(mpmath.sign(exact)) * np.inf else np.inf
        if size < 2 * float(limits.tiny) and value == 0:
            return 0
        if name == "digamma" or (name == "lgamma" and arguments[0] < 0):
            size = max(size, 2)  # Terms of this size cancel at the roots.
        ulp = mpmath.ldexp(float(limits.eps), mpmath.frexp(size)[1] - 1)
        return float(abs(value.item() - exact) / ulp)


@pytest.mark.parametrize(
    ("name", "dtype"), [*product(REAL, REAL_TYPES), *product(COMPLEX, COMPLEX_TYPES)]
)
def test_is_within_a_few_ulps(name, dtype):
    truth, allowed = (COMPLEX if dtype in COMPLEX_TYPES else REAL)[name]
    samples, values = results(dtype, on_kernel)[0][name]
    _, on_gpu = results(dtype, on_threads)[0][name]
    for arguments, *both in zip(samples.T, values, on_gpu, strict=True):
        for value in np.unique(both):
            assert error_in_ulps(name, truth, arguments, value) <= allowed, (arguments, value)


@cache
def from_xla(dtype):
    arguments = {name: list(special) for name, (special, _) in results(dtype, on_kernel)[1].items()}
    apply = by_xla(lambda given: {name: getattr(lax, name)(*given[name]) for name in given})
    return jax.device_get(apply(arguments))


@pytest.mark.parametrize(("name", "dtype"), list(product(REAL, REAL_TYPES)))
@pytest.mark.parametrize("run", [on_kernel, on_threads])
def test_agrees_with_xla_at_special_values(name, dtype, run):
    arguments, values = results(dtype, run)[1][name]
    expected = from_xla(dtype)[name]
    if name == "digamma":  # JAX 0.10 gives NaN at ±0, and JAX 0.12 the limit.
        expected = np.where(arguments[0] == 0, np.copysign(np.inf, -arguments[0]), expected)
    eps = np.finfo(dtype).eps
    # XLA's lgamma misses its roots by a little.
    np.testing.assert_allclose(values, expected, rtol=500 * eps, atol=8 * eps * (name == "lgamma"))
    is_zero = (expected == 0) & (name != "lgamma")
    np.testing.assert_array_equal(np.signbit(values[is_zero]), np.signbit(expected[is_zero]))


@pytest.mark.parametrize(("name", "dtype"), list(product(COMPLEX, COMPLEX_TYPES)))
def test_complex_function_is_right_at_zero_and_on_its_cut(name, dtype):
    arguments, values = results(dtype, on_kernel)[1][name]
    # NumPy has C's rule that the sign of a zero picks the side of a cut.
    others = {"div": np.divide, "rsqrt": lambda z: 1 / np.sqrt(z)}
    others["logistic"] = lambda z: 1 / (1 + np.exp(-z))
    with np.errstate(all="ignore"):
        expected = (others.get(name) or getattr(np, name))(*arguments.astype(complex))
    is_finite = np.isfinite(expected)
    np.testing.assert_array_equal(np.isfinite(values), is_finite)
    np.testing.assert_allclose(values[is_finite], expected[is_finite], 40 * np.finfo(dtype).eps)
