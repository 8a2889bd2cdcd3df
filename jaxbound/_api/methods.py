"""The table of methods, and the choice among them."""

from typing import Any, NamedTuple

from jaxbound._core.evaluation import Needs
from jaxbound._core.method import Method
from jaxbound._core.problem import Problem
from jaxbound._methods.bfgs import ActiveSetBFGS
from jaxbound._methods.bobyqa import Bobyqa
from jaxbound._methods.conjugate_gradients import PowellCG
from jaxbound._methods.gill_murray import GillMurray
from jaxbound._methods.lbfgsb import LBFGSB
from jaxbound._methods.levenberg_marquardt import LevenbergMarquardt
from jaxbound._methods.sqp import SQP
from jaxbound._methods.tolmin import Tolmin
from jaxbound._verify.orthantwise import Orthantwise
from jaxbound._verify.verified import verified

_CLASSES: tuple[type[Method[Any]], ...] = (
    LBFGSB,
    ActiveSetBFGS,
    GillMurray,
    PowellCG,
    Tolmin,
    SQP,
    Bobyqa,
    LevenbergMarquardt,
)
METHODS = {method.name: method for method in _CLASSES}

# The most variables for which the default is a dense method.
_LARGEST_FOR_BFGS, _LARGEST_FOR_LM = 200, 2000
# On smaller quadratics SQP saves only microseconds, and TOLMIN is surer at the edge of rounding.
_SMALLEST_FOR_SQP = 10


class Refusal(ValueError):
    """A method cannot take a problem."""


class Structure(NamedTuple):
    """What the choice of a method depends on."""

    problem: Problem
    has_residuals: bool
    lacks_derivatives: bool


def as_method(method: Any) -> Method[Any]:
    if isinstance(method, str):
        if method.lower() not in METHODS:
            raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
        method = METHODS[method.lower()]()
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be a name or an instance such as jb.ActiveSetBFGS(), but is {method!r}"
        )
    return method


def choose_method(method: Any, structure: Structure) -> Method[Any]:
    if structure.problem.l1 is not None and structure.problem.has_nonlinear_rows:
        raise Refusal(
            "l1 cannot be used with a NonlinearConstraint; write x as the difference of two "
            "variables with lower=0, and add their weighted sum to the objective"
        )
    method = as_method(_default(structure) if method is None else method)
    objection = _objection(type(method), structure.problem, structure.has_residuals)
    if objection is not None:
        raise Refusal(f"method {method.name!r} {objection}")
    return method


def wrapped(method: Method[Any], problem: Problem) -> Method[Any]:
    """The method as the engines run it."""
    return verified(method) if problem.l1 is None else Orthantwise(verified(method))


def default_for_quadratic(problem: Problem) -> Method[Any] | None:
    """The method that takes the default's place if the objective proves quadratic, if any does."""
    has_only_linear_rows = problem.rows is not None and not problem.has_nonlinear_rows
    return SQP() if has_only_linear_rows and problem.size >= _SMALLEST_FOR_SQP else None


def _objection(method: type[Method[Any]], problem: Problem, has_residuals: bool) -> str | None:
    """Why `method` cannot take this problem, if it cannot."""
    if method.needs is Needs.GAUSS_NEWTON and not has_residuals:
        return "needs residuals: call least_squares or curve_fit, or use 'bfgs'"
    if problem.has_nonlinear_rows and not method.takes_nonlinear_rows:
        return "takes no nonlinear constraints; use 'sqp'"
    if problem.rows is not None and not method.takes_rows:
        return "takes no constraints; use 'tolmin' or 'sqp'"
    if problem.has_bounds and not method.takes_bounds:
        return "takes no bounds; use 'l-bfgs-b' or 'bfgs'"
    if problem.l1 is not None and (method.needs is Needs.VALUE or not method.takes_bounds):
        return "takes no l1, which needs gradients and bounds; use 'bfgs' or 'l-bfgs-b'"
    if method.largest_size is not None and problem.size > method.largest_size:
        serves = problem.rows is None
        return (
            f"stores dense matrices and takes at most {method.largest_size} variables, but there "
            f"are {problem.size}" + ("; use 'l-bfgs-b'" if serves else "")
        )
    return None


def _default(structure: Structure) -> str:
    problem = structure.problem
    if problem.has_nonlinear_rows:
        return "sqp"
    if problem.rows is not None:
        return "tolmin"
    if structure.has_residuals:
        return "lm" if problem.size <= _LARGEST_FOR_LM else "l-bfgs-b"
    if structure.lacks_derivatives and problem.l1 is None and problem.size <= Bobyqa.largest_size:
        return "bobyqa"
    return "bfgs" if problem.size <= _LARGEST_FOR_BFGS else "l-bfgs-b"
