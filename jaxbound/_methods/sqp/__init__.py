"""Sequential quadratic programming, for linear and nonlinear constraints."""

from jaxbound._methods.sqp.method import SQP

__all__ = ["SQP"]
