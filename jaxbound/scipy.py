"""SciPy's `minimize`, `least_squares` and `curve_fit`, solved by jaxbound: change the import.

They work in float64, take NumPy or JAX functions, and return NumPy arrays.
"""

from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
)

from jaxbound._migrate.scipy_curve_fit import curve_fit
from jaxbound._migrate.scipy_least_squares import least_squares
from jaxbound._migrate.scipy_minimize import minimize, solver

__all__ = [
    "Bounds",
    "LinearConstraint",
    "NonlinearConstraint",
    "OptimizeResult",
    "OptimizeWarning",
    "curve_fit",
    "least_squares",
    "minimize",
    "solver",
]
