"""Derivatives of a solution. Importing this gives the solve's primitive its JVP."""

from jaxbound._engines.primitive import define_derivative
from jaxbound._implicit.derivative import differentiate

define_derivative(differentiate)
