"""Bounded minimisation and curve fitting for JAX."""

from jaxbound import _moved  # noqa: F401  Lets old pickles open.
from jaxbound._api.cold_start import cold_start
from jaxbound._api.constraints import LinearConstraint, NonlinearConstraint
from jaxbound._api.engines import engine, pool_width
from jaxbound._api.least_squares import least_squares
from jaxbound._api.minimize import minimize
from jaxbound._black_box.ask_tell import AskTell
from jaxbound._black_box.black_box import black_box
from jaxbound._core.result import Fit, Result
from jaxbound._core.status import Status
from jaxbound._diagnose.check_gradient import check_gradient
from jaxbound._diagnose.compare import compare
from jaxbound._fitting.curve_fit import curve_fit
from jaxbound._fitting.likelihood_fit import likelihood_fit
from jaxbound._fitting.per_curve import per_curve
from jaxbound._fitting.propagate import propagate
from jaxbound._methods.bfgs import ActiveSetBFGS
from jaxbound._methods.bobyqa import Bobyqa
from jaxbound._methods.conjugate_gradients import PowellCG
from jaxbound._methods.gill_murray import GillMurray
from jaxbound._methods.lbfgsb import LBFGSB
from jaxbound._methods.levenberg_marquardt import LevenbergMarquardt
from jaxbound._methods.optax_method import OptaxMethod
from jaxbound._methods.sqp import SQP
from jaxbound._methods.tolmin import Tolmin
from jaxbound._scale.solve_many import solve_many
from jaxbound._search.multistart import MultistartResult, multistart

__all__ = [
    "LBFGSB",
    "SQP",
    "ActiveSetBFGS",
    "AskTell",
    "Bobyqa",
    "Fit",
    "GillMurray",
    "LevenbergMarquardt",
    "LinearConstraint",
    "MultistartResult",
    "NonlinearConstraint",
    "OptaxMethod",
    "PowellCG",
    "Result",
    "Status",
    "Tolmin",
    "black_box",
    "check_gradient",
    "cold_start",
    "compare",
    "curve_fit",
    "engine",
    "least_squares",
    "likelihood_fit",
    "minimize",
    "multistart",
    "per_curve",
    "pool_width",
    "propagate",
    "solve_many",
]
