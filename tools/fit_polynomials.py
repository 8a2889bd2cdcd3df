"""Writes the coefficients of a kernel's functions. Run `python tools/fit_polynomials.py`.

Each table is the shortest polynomial that meets its tolerance. It is fitted at Chebyshev points by
Lawson's iteration, which reweights least squares toward the least maximum error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import mpmath as mp
import numpy as np

TARGET = Path(__file__).parents[1] / "jaxbound/_engines/kernel/functions/coefficients.py"
HEADER = '''"""Tables for each precision, written by tools/fit_polynomials.py. Do not edit.

A polynomial P is listed from its constant term up.
"""

Table = dict[str, tuple[float, ...]]
'''
POINTS = 120  # Even, so that none is at the centre, where some of the functions are 0/0.
mp.mp.dps = 100  # The normal equations of monomials lose about half of these digits.


@dataclass(frozen=True)
class Fit:
    """A function for a polynomial to match.

    Attributes:
        weight: What an error of 1 in the polynomial does to the result that it serves. The default
            measures the polynomial's own relative error.
        tolerance: The largest weighted error, in machine epsilons.
        single_interval: The interval in float32, where it is narrower.
    """

    name: str
    meaning: str
    function: Callable
    interval: tuple[float, float]
    weight: Callable | None = None
    tolerance: float = 0.25
    single_interval: tuple[float, float] | None = None


def of_root(function):
    return lambda square: function(mp.sqrt(square))


def scaled_erfc(x):
    return mp.exp(x * x) * mp.erfc(x)


def erfc_argument(t):
    return 3 * (1 + t) / (1 - t)


def erf_argument(t):
    return 1 / (t + mp.mpf(1) / 4) - 2


def stirling_remainder(x):
    return mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2


def scaled_bessel(order, t):
    x = 16 / (t + 1)
    return mp.besseli(order, x) * mp.exp(-x) * mp.sqrt(x)


FITS = [
    Fit(
        "EXP",
        "exp(x) = 1 + x + x² P(x), for |x| ≤ log(2)/2.",
        lambda x: (mp.expm1(x) - x) / x**2,
        (-0.3467, 0.3467),
        lambda x: x**2 / mp.expm1(x),
    ),
    Fit(
        "LOG",
        "2 atanh(s) = 2s + s³ P(s²), for |s| ≤ 3 − √8.",
        of_root(lambda s: 2 * (mp.atanh(s) - s) / s**3),
        (0, 0.02944),
        lambda z: z / 2,
    ),
    Fit(
        "LONG_LOG",
        "2 atanh(s) = 2s + 2s³/3 + s⁵ P(s²), for |s| ≤ 3 − √8, beyond working precision.",
        of_root(lambda s: 2 * (mp.atanh(s) - s - s**3 / 3) / s**5),
        (0, 0.02944),
        lambda z: z**2 / 2,
        tolerance=2**-12,
    ),
    Fit(
        "SINH",
        "sinh(x) = x + x³ P(x²), for |x| ≤ 1.",
        of_root(lambda x: (mp.sinh(x) - x) / x**3),
        (0, 1),
        lambda z: z,
    ),
    Fit(
        "SIN",
        "sin(x) = x + x³ P(x²), for |x| ≤ π/4.",
        of_root(lambda x: (mp.sin(x) - x) / x**3),
        (0, 0.618),
        lambda z: z,
    ),
    Fit(
        "COS",
        "cos(x) = 1 + x² P(x²), for |x| ≤ π/4.",
        of_root(lambda x: (mp.cos(x) - 1) / x**2),
        (0, 0.618),
        of_root(lambda x: x**2 / mp.cos(x)),
    ),
    Fit(
        "ATAN",
        "atan(x) = x + x³ P(x²), for |x| ≤ 1.",
        of_root(lambda x: (mp.atan(x) - x) / x**3),
        (0, 1),
        of_root(lambda x: x**3 / mp.atan(x)),
    ),
    Fit(
        "ERF_NEAR",
        "erf(x) = x (1 + P(x²)), for |x| ≤ 1.",
        of_root(lambda x: mp.erf(x) / x - 1),
        (0, 1),
        of_root(lambda x: x / mp.erf(x)),
        tolerance=0.4,
    ),
    Fit(
        "ERF_FAR",
        "erf(x) = 1 − exp(−x²) P(1/(x + 2) − 1/4), for 1 ≤ x ≤ 6.",
        lambda t: scaled_erfc(erf_argument(t)),
        (-1 / 8, 1 / 12),
        lambda t: mp.exp(-(erf_argument(t) ** 2)),
    ),
    Fit(
        "ERFC",
        "erfc(x) = exp(−x²) P((x − 3)/(x + 3)) / (x + 3), from 0 until it underflows.",
        lambda t: scaled_erfc(erfc_argument(t)) * (erfc_argument(t) + 3),
        (-1, 0.8),
        tolerance=0.5,
        single_interval=(-1, 0.52),
    ),
    Fit(
        "LGAMMA_NEAR",
        "lgamma(2 + t) = t P(t), for −0.7 ≤ t ≤ 0.3.",
        lambda t: mp.loggamma(2 + t) / t,
        (-0.701, 0.301),
        tolerance=0.4,
    ),
    Fit(
        "LGAMMA_FAR",
        "lgamma(x) = (x − 1/2) log(x) − x + log(2π)/2 + P(1/x²)/x, for x ≥ 4.3.",
        of_root(lambda u: stirling_remainder(1 / u) / u),
        (0, 0.0541),
        mp.sqrt,
    ),
    Fit(
        "DIGAMMA",
        "digamma(x) = log(x) − 1/(2x) − P(1/x²)/x², for x ≥ 4.",
        of_root(lambda u: (-mp.log(u) - u / 2 - mp.digamma(1 / u)) / u**2),
        (0, 1 / 16),
        lambda z: z,
    ),
    Fit(
        "I0_NEAR",
        "I₀(x) = 1 + x² P(x²), for |x| ≤ 8.",
        of_root(lambda x: (mp.besseli(0, x) - 1) / x**2),
        (0, 64),
        of_root(lambda x: x**2 / mp.besseli(0, x)),
    ),
    Fit(
        "I0_FAR",
        "I₀(x) = exp(x) P(16/x − 1) / √x, for x ≥ 8.",
        lambda t: scaled_bessel(0, t),
        (-1, 1),
        tolerance=0.75,
    ),
    Fit(
        "I1_NEAR",
        "I₁(x) = x/2 + x³ P(x²), for |x| ≤ 8.",
        of_root(lambda x: (mp.besseli(1, x) - x / 2) / x**3),
        (0, 64),
        of_root(lambda x: x**3 / mp.besseli(1, x)),
    ),
    Fit(
        "I1_FAR",
        "I₁(x) = exp(x) P(16/x − 1) / √x, for x ≥ 8.",
        lambda t: scaled_bessel(1, t),
        (-1, 1),
        tolerance=0.75,
    ),
]

# A name, a meaning, a number, and the bits of each of its parts in float32 and in float64.
SPLITS = [
    (
        "LOG_TWO",
        "Parts of log(2). The first times any exponent is exact.",
        mp.log(2),
        {"float32": (15, 24), "float64": (41, 53)},
    ),
    (
        "HALF_PI",
        "Parts of π/2. All but the last are exact times a whole number up to 2¹² or 2²⁰.",
        mp.pi / 2,
        {"float32": (12, 12, 12, 24), "float64": (33, 33, 53)},
    ),
    (
        "TWO_THIRDS",
        "Parts of 2/3.",
        mp.mpf(2) / 3,
        {"float32": (24, 24), "float64": (53, 53)},
    ),
]


def rounded(number, bits):
    with mp.workprec(bits):
        return +number


def least_squares(powers, values, weights, terms, fixed=()):
    """The coefficients of the best polynomial that starts with those `fixed`."""
    moments = [mp.fdot(weights, power) for power in powers[: 2 * terms - 1]]
    weighted = [weight * value for weight, value in zip(weights, values, strict=True)]
    free = range(len(fixed), terms)
    matrix = mp.matrix([[moments[i + j] for j in free] for i in free])
    right = [mp.fdot(weighted, powers[i]) - mp.fdot(fixed, moments[i:]) for i in free]
    return [*fixed, *mp.lu_solve(matrix, right)]


def shortest_polynomial(fit, dtype):
    """Its coefficients, and its weighted error in machine epsilons."""
    limits = np.finfo(dtype)
    low, high = (dtype == "float32" and fit.single_interval) or fit.interval
    angles = [mp.pi * (i + 0.5) / POINTS for i in range(POINTS)]
    points = [low + (high - low) * (1 + mp.cos(angle)) / 2 for angle in angles]
    powers = [[x**k for x in points] for k in range(POINTS // 2)]
    values = [fit.function(x) for x in points]
    scales = [fit.weight(x) for x in points] if fit.weight else [1 / value for value in values]

    def errors(coefficients):
        return [
            abs((mp.fdot(coefficients, monomials) - value) * scale) / float(limits.eps)
            for *monomials, value, scale in zip(
                *powers[: len(coefficients)], values, scales, strict=True
            )
        ]

    for terms in count(1):
        weights = [scale**2 for scale in scales]
        for _ in range(8):
            misses = errors(least_squares(powers, values, weights, terms))
            if max(misses) > 10 * fit.tolerance:
                break
            weights = [weight * miss for weight, miss in zip(weights, misses, strict=True)]
        if max(misses) <= fit.tolerance:
            break
    # Rounding one at a time lets the later coefficients make up for the earlier ones.
    fixed = []
    for k in range(terms):
        exact = least_squares(powers, values, weights, terms, fixed)[k]
        fixed.append(rounded(exact, limits.nmant + 1))
    return fixed, float(max(errors(fixed)))


def split(number, widths):
    parts = []
    for bits in widths:
        parts.append(rounded(number - sum(parts), bits))
    return parts


def source(name, meaning, table):
    lines = ["", f"# {meaning}", f"{name}: Table = {{"]
    for dtype, numbers in table.items():
        entries = [f"        {float(number)!r}," for number in numbers]
        lines += [f'    "{dtype}": (', *entries, "    ),"]
    return "\n".join([*lines, "}", ""])


def main():
    text = HEADER
    for name, meaning, number, widths in SPLITS:
        text += source(name, meaning, {dtype: split(number, widths[dtype]) for dtype in widths})
    for fit in FITS:
        table = {}
        for dtype in ("float32", "float64"):
            table[dtype], error = shortest_polynomial(fit, dtype)
            print(f"{fit.name:12} {dtype} {len(table[dtype]):2} terms, error {error:.2g} eps")
        text += source(fit.name, fit.meaning, table)
    TARGET.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
