"""What SciPy's solvers have in common: tolerances, callbacks, and options without a counterpart."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxbound._core.result import Result
from jaxbound._evaluate.outputs import CENTRAL_DIFFERENCE, FORWARD_DIFFERENCE

DIFFERENCES = {"2-point": FORWARD_DIFFERENCE, "3-point": CENTRAL_DIFFERENCE}
_DEFAULT_TOL = float(np.finfo(np.float64).eps) ** 0.5


def tightest(on_steps: Iterable[float | None], on_values: Iterable[float | None]) -> float | None:
    """Our `tol`, which meets them all. Near a minimum the value changes with the step's square."""
    asked = [tol for tol in on_steps if tol is not None]
    asked += [abs(tol) ** 0.5 for tol in on_values if tol is not None]
    return min(asked) if asked and min(asked) < _DEFAULT_TOL / 2 else None


def whole(limit: float) -> float:
    """SciPy goes on while a count is below its limit, which may be any number."""
    return float(np.ceil(np.maximum(limit, 0)))


def warn_of_unused(names: Iterable[str]) -> None:
    if listed := ", ".join(names):
        message = f"Unknown solver options, or ones without effect in jaxbound: {listed}"
        warnings.warn(message, OptimizeWarning, stacklevel=4)


def observer(
    callback: Callable[..., Any], describe: Callable[[Result], OptimizeResult], takes_state: bool
) -> Callable[[Result], bool]:
    """Call `callback` in the form that its signature asks for. `StopIteration` ends the solve."""
    try:
        takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        takes_result = False

    def observe(result: Result) -> bool:
        try:
            if takes_result:
                answer = callback(intermediate_result=describe(result))
            elif takes_state:
                answer = callback(np.array(result.x), describe(result))
            else:
                answer = callback(np.array(result.x))
        except StopIteration:
            return True
        return takes_state and bool(answer)

    return observe
