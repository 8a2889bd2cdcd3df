"""What a GPU does in its own way in float32."""

from jaxbound._engines.kernel.scalars import (
    Scalar,
    building,
    constant,
    expression,
    fma,
    rounded_product,
    select,
)


def _quotient(a: Scalar, b: Scalar) -> Scalar:
    """a / b from the hardware's reciprocal, which all quotients by the same b share.

    A GPU has no divider. Its exact division is a subroutine, which triples the time to compile.
    """
    if b.is_constant:
        return expression("div", a.dtype, (a, b))
    # The reciprocal of a larger number would be subnormal, and so flushed to zero.
    scale = select(abs(b) > 2.0**126, constant(0.25, b.dtype), 1)
    divisor = b * scale
    reciprocal = expression("reciprocal", b.dtype, (divisor,))
    rough = rounded_product(a, reciprocal)
    if building.get().blocks[-1].is_array_loop:  # Here the time goes, and 2 ulp will do.
        return rough * scale
    # A step of Newton's method makes it exact if it can be. It fails on zeros and infinities.
    refined = fma(fma(-rough, divisor, a), reciprocal, rough)
    return select(abs(refined) > 0, refined, rough) * scale


IN_FLOAT32 = {
    "div": _quotient,
    "maximum": lambda a, b: expression("maximum", a.dtype, (a, b)),
    "minimum": lambda a, b: expression("minimum", a.dtype, (a, b)),
}
