"""The result of SciPy's `minimize`, with the fields and codes of the method that was named."""

from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult

from jaxbound._black_box.untraced import Floats
from jaxbound._core.result import Result
from jaxbound._core.status import Status
from jaxbound._migrate.scipy_constraints import Block

TAKE_HESSIAN = "newton-cg", "dogleg", "trust-ncg", "trust-krylov", "trust-exact", "trust-constr"
_NUMBERED = (
    Status.CONVERGED,
    Status.MAX_ITER,
    Status.MAX_EVALS,
    Status.INFEASIBLE,
    Status.STOPPED,
    Status.NON_FINITE,
)
# SciPy numbers these anew for each method. The last number is for any other exit.
_ANY = 0, 1, 1, 2, 99, 2, 2
_CODES = {
    **dict.fromkeys(("bfgs", "cg", "newton-cg"), (0, 1, 1, 2, 99, 3, 2)),
    **dict.fromkeys(("nelder-mead", "powell"), (0, 2, 1, 2, 99, 3, 2)),
    "slsqp": (0, 9, 9, 4, 99, 8, 8),
    "trust-constr": (1, 0, 0, 4, 3, 4, 4),
    "tnc": (1, 3, 3, -1, 99, 4, 4),
    "cobyla": (0, 3, 3, 2, 30, 2, 2),
    "cobyqa": (0, 6, 5, -1, 3, -2, -2),
}


class InverseHessian(np.ndarray[Any, np.dtype[np.float64]]):
    """An array that also serves as the operator of L-BFGS-B, SciPy's default with bounds."""

    def todense(self) -> Floats:
        return np.array(self)

    def matvec(self, vector: Any) -> Floats:
        return self.todense() @ vector


def describe_progress(result: Result, name: str | None) -> OptimizeResult:
    report = OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        jac=np.array(result.grad),
        nit=int(result.nit),
        nfev=int(result.nfev),
        njev=int(result.ngev),
    )
    if name == "trust-constr":
        report.update(grad=report.jac.copy(), niter=report.nit)
        report.optimality = float(result.optimality)
        report.constr_violation = _violation(result)
    return report


def describe(
    result: Result,
    name: str | None,
    blocks: list[Block],
    box: tuple[Floats, Floats],
    has_bounds: bool,
) -> Any:
    status, report = Status(int(result.status)), describe_progress(result, name)
    codes = _CODES.get(name or ("slsqp" if blocks else "l-bfgs-b" if has_bounds else "bfgs"), _ANY)
    code = dict(zip(_NUMBERED, codes, strict=False)).get(status, codes[-1])
    report.update(status=code, message=result.message)
    if status is Status.STOPPED:  # SciPy words this alike for nearly all methods.
        report.message = "`callback` raised `StopIteration`."
    report.success = status is Status.CONVERGED
    if "inverse_hessian_factor" in result.details:
        factor = np.asarray(result.details["inverse_hessian_factor"])
        report.hess_inv = factor @ factor.T
        if name is None and has_bounds:
            report.hess_inv = report.hess_inv.view(InverseHessian)
    elif "pairs" in result.details:
        report.hess_inv = _limited_memory_inverse(
            *(np.asarray(result.details[name]) for name in ("pairs", "pair_ranks", "scale"))
        )
    report.maxcv = _violation(result)
    if name in TAKE_HESSIAN:
        report.nhev = 0
    ends = np.cumsum([block.count for block in blocks], dtype=int)
    multipliers = np.split(np.array(result.constraint_multipliers), ends)[:-1]
    if name == "trust-constr":
        report.v = multipliers + [np.array(result.bound_multipliers)] * has_bounds
        report.update(_rows_of_trust_constr(result, blocks, multipliers, box, has_bounds))
    elif blocks or name == "slsqp":
        report.multipliers = _in_slsqp_order(multipliers, blocks)
    return report


def _violation(result: Result) -> float:
    """Every method but SQP keeps to the constraints."""
    return float(result.details.get("violation", 0)) if np.isfinite(result.x).all() else np.inf


def _rows_of_trust_constr(
    result: Result,
    blocks: list[Block],
    multipliers: list[Floats],
    box: tuple[Floats, Floats],
    has_bounds: bool,
) -> dict[str, Any]:
    """Each list has an entry for each constraint, and then one for the bounds."""
    x, slope = np.array(result.x), np.array(result.grad) + np.asarray(result.bound_multipliers)
    jacobians = [block.jacobian(x, *box) for block in blocks]
    for part, jacobian in zip(multipliers, jacobians, strict=True):
        slope += part[part != 0] @ jacobian[part != 0]  # An inactive row may have no slope.
    gradients = [int(result.ngev) * (block.affine is None) for block in blocks]
    calls = [
        int(result.nfev) if block.is_differenced else count
        for block, count in zip(blocks, gradients, strict=True)
    ]
    fields = {
        "constr": [block.values(x) for block in blocks] + [x.copy()] * has_bounds,
        "constr_nfev": calls + [0] * has_bounds,
        "constr_njev": gradients + [0] * has_bounds,
        "constr_nhev": [0] * (len(blocks) + has_bounds),
        "lagrangian_grad": slope,
    }
    if any(block.affine is None for block in blocks):
        fields["jac"] = jacobians + [np.eye(x.size)] * has_bounds
    return fields


def _limited_memory_inverse(pairs: Floats, pair_ranks: Any, scale: Floats) -> Any:
    oldest_first = [slot for slot in np.argsort(pair_ranks) if pair_ranks[slot] > 0]
    changes, steps = pairs[:, oldest_first]
    return LbfgsInvHessProduct(steps * scale, changes / scale)


def _in_slsqp_order(multipliers: list[Floats], blocks: list[Block]) -> Floats:
    """The equalities first; then for each constraint its lower limits and its upper ones."""
    equalities, inequalities = [np.zeros(0)], []
    for block, part in zip(blocks, multipliers, strict=True):
        lower, upper = (np.broadcast_to(limit, part.shape) for limit in block.limits)
        equalities.append(-part[lower == upper])
        inequalities.append(np.maximum(-part, 0)[(lower < upper) & np.isfinite(lower)])
        inequalities.append(np.maximum(part, 0)[(lower < upper) & np.isfinite(upper)])
    return np.concatenate(equalities + inequalities)
