"""Evaluation of the polynomials in `coefficients`."""

from collections.abc import Sequence

from jaxbound._engines.kernel.functions.coefficients import Table
from jaxbound._engines.kernel.scalars import Scalar, constant

_LONGEST_CHAIN = 7


def polynomial(x: Scalar, table: Table, times: float = 1) -> Scalar:
    """`times` P(x), where `times` is a power of two and costs nothing."""
    terms = [times * term for term in table[x.dtype.name]]
    if len(terms) <= _LONGEST_CHAIN:
        return _horner(x, terms)
    # Two chains run side by side, which halves the latency for one more product. The largest term
    # stays out of them, so that only one sum rounds at the size of the result.
    square = x * x
    return terms[0] + x * (_horner(square, terms[1::2]) + x * _horner(square, terms[2::2]))


def _horner(x: Scalar, terms: Sequence[float]) -> Scalar:
    total = constant(terms[-1], x.dtype)
    for term in reversed(terms[:-1]):
        total = total * x + term
    return total
