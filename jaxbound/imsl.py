"""IMSL's BCONG, LCONG and UMCGF, with their manuals' arguments, defaults, tests and codes.

`fcn(x)` returns the value and `grad(x)` the gradient. With `grad=None` it comes from autodiff,
or from differences if JAX cannot trace `fcn`. All work in float64 and return NumPy arrays.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbound._api.constraints import LinearConstraint
from jaxbound._api.minimize import minimize
from jaxbound._black_box.untraced import Floats, in_float64, on_host
from jaxbound._core.result import Result
from jaxbound._core.status import Status
from jaxbound._methods.bfgs import ActiveSetBFGS
from jaxbound._methods.conjugate_gradients import PowellCG
from jaxbound._methods.tolmin import Tolmin
from jaxbound._migrate.exits import CarriesRecord, values_allowed
from jaxbound._migrate.foreign import as_scalar, as_vector, call_plainly, scalar_objective

__all__ = [
    "BcongRecord",
    "ImslError",
    "ImslWarning",
    "LcongRecord",
    "UmcgfRecord",
    "bcong",
    "lcong",
    "u4inf",
    "umcgf",
]

Integers = NDArray[np.int_]
_EPS = float(np.finfo(np.float64).eps)
_UNSET = -999.0
_FATAL = 4
# Each code's type, and what it means.
_BCONG_CODES = {
    3: (4, "the limit on iterations, iparam[2], was reached"),
    4: (4, "the limit on function evaluations, iparam[3], was reached"),
    5: (4, "the limit on gradient evaluations, iparam[4], was reached"),
    6: (4, "five steps in a row had the maximum length; the function may have no minimum"),
    7: (2, "the scaled step is below rparam[1]; x may be near a minimum, or progress is slow"),
    8: (3, "the last search found no lower point"),
}
_UMCGF_CODES = {
    1: (4, "a line search was abandoned"),
    2: (4, "the search direction is uphill"),
    3: (4, "the limit on evaluations, maxfn, was reached"),
    4: (3, "successive iterations failed to reduce the function"),
}
_LCONG_INFO = {
    1: "the optimality conditions hold to acc",
    2: "rounding errors prevent further progress",
    3: "the function does not fall, although its gradient says that it should",
    4: "a lower bound is above its upper bound",
    5: "the equality constraints are inconsistent",
    6: "the equality constraints and the bounds are inconsistent",
    7: "no point satisfies all the constraints",
    8: "the limit on evaluations, maxfcn, was reached",
    9: "the equality constraints determine the variables",
}


class ImslError(CarriesRecord, RuntimeError):
    """A fatal error, of IMSL's type 4. `record` holds the outputs."""


class ImslWarning(CarriesRecord, UserWarning):
    """A lesser error, of IMSL's type 2 or 3. `record` holds the outputs."""


class BcongRecord(NamedTuple):
    """The outputs of `bcong`.

    Attributes:
        iparam: Entries 2 to 4 are the counts of iterations, values and gradients.
        hessian: The BFGS matrix on the free variables, and the identity on the others.
        code: The manual's, or 0 for success.
    """

    x: Floats
    fvalue: float
    iparam: Integers
    xlb: Floats
    xub: Floats
    hessian: Floats
    code: int


class LcongRecord(NamedTuple):
    """The outputs of `lcong`.

    Attributes:
        iact: The `nact` active constraints, in their order of entry. From 1: the rows of `a`,
            the lower bounds, the upper bounds.
        alamda: Their multipliers, which are not positive for inequalities.
        maxfcn: The number of evaluations made.
    """

    sol: Floats
    obj: float
    nact: int
    iact: Integers
    alamda: Floats
    maxfcn: int
    info: int


class UmcgfRecord(NamedTuple):
    """The outputs of `umcgf`. `code` is the manual's, or 0 for success."""

    x: Floats
    g: Floats
    fvalue: float
    code: int


def u4inf() -> tuple[Integers, Floats]:
    """The default `iparam` and `rparam`, to be changed and passed to `bcong`.

    Entry k of the manual is at index k − 1. A step size of −999 is worked out from the problem.
    """
    rparam = [_EPS ** (1 / 3), _EPS ** (2 / 3), _EPS ** (2 / 3), _EPS**2, 100 * _EPS]
    return np.array([1, 15, 100, 400, 400, 0, 100]), np.array([*rparam, _UNSET, _UNSET])


@in_float64
def bcong(
    fcn: Callable[..., Any],
    grad: Callable[..., Any] | None,
    ibtype: int,
    xlb: ArrayLike | None,
    xub: ArrayLike | None,
    *,
    xguess: ArrayLike | None = None,
    xscale: ArrayLike | None = None,
    fscale: float = 1.0,
    iparam: ArrayLike | None = None,
    rparam: ArrayLike | None = None,
) -> BcongRecord:
    """Minimise `fcn` within bounds, by BFGS with an active set.

    `ibtype` is 0 if `xlb` and `xub` hold all the bounds, 1 for x ≥ 0, 2 for x ≤ 0, and 3 if their
    first entries serve for every variable.
    """
    start = _start(xguess, xscale, xlb, xub)
    lower, upper = _box(ibtype, xlb, xub, start.size)
    scale, (iparam, rparam) = _scale(xscale, start.size), _parameters(iparam, rparam)
    start = np.clip(start, lower, upper)
    objective = scalar_objective(fcn, grad, (), start, start.size)
    curvature: Any = 1.0
    if iparam[5] != 0:
        first_value = abs(float(as_scalar(on_host(fcn)(start.copy()))))
        curvature = np.fmax(first_value, fscale) * scale**2
    default_step = 1000 * max(np.linalg.norm(scale * start), np.linalg.norm(scale))
    method = ActiveSetBFGS(
        gradient_tol=rparam[0],
        step_tol=rparam[1],
        max_step=default_step if rparam[5] == _UNSET else rparam[5],
        x_scale=1 / scale,
        f_scale=fscale,
        initial_hessian=curvature,
    )
    budget = values_allowed(int(min(iparam[3:5])), objective, start.size)
    limits = {"lower": lower, "upper": upper, "max_iter": iparam[2], "max_evals": budget}
    result = minimize(**objective, x0=start, method=method, **limits)

    codes = {
        Status.CONVERGED: 0,
        Status.MAX_ITER: 3,
        Status.MAX_EVALS: 4 if iparam[3] <= iparam[4] else 5,
        Status.UNBOUNDED: 6,
        Status.STALLED: 7 if result.details["step_tol_met"] else 8,
    }
    iparam[2:5] = result.nit, result.ngev, result.ngev
    code = codes.get(Status(int(result.status)), 8)
    x, hessian = np.array(result.x), _hessian(result)
    record = BcongRecord(x, float(result.fun), iparam, lower, upper, hessian, code)
    _report("BCONG", _BCONG_CODES, result, record)
    return record


@in_float64
def lcong(
    fcn: Callable[..., Any],
    grad: Callable[..., Any] | None,
    neq: int,
    a: ArrayLike | None,
    b: ArrayLike | None,
    xlb: ArrayLike | None,
    xub: ArrayLike | None,
    *,
    xguess: ArrayLike | None = None,
    acc: float = 1e-8,
    maxfcn: int = 400,
    iprint: int = 0,
) -> LcongRecord:
    """Minimise `fcn` with `a @ x <= b`, the first `neq` rows as equalities, and within bounds.

    A nonzero `iprint` prints every `abs(iprint)` iterations, and if negative the active
    constraints too.
    """
    matrix = np.atleast_2d(np.array([] if a is None else a, float))
    start = _start(xguess, matrix[0] if matrix.size else None, xlb, xub)
    matrix = matrix if matrix.size else np.zeros((0, start.size))
    limits = as_vector("b", [] if b is None else b)
    if limits.size != len(matrix) or not 0 <= neq <= limits.size:
        raise ValueError(
            f"a has {len(matrix)} rows, so b must have as many entries and neq at most as many, "
            f"but they are {limits.size} and {neq}"
        )
    lower, upper = _side("xlb", xlb, start.size, -np.inf), _side("xub", xub, start.size, np.inf)
    if np.any(lower > upper):
        record = LcongRecord(start, np.nan, 0, np.zeros(0, int), np.zeros(0), 0, 4)
        raise ImslError(f"LCONG, info 4: {_LCONG_INFO[4]}", record)

    def show(result: Result) -> None:
        if result.nit % iprint == 0:
            print(_progress(result, _lcong_record(result, lower == upper), matrix, iprint < 0))

    objective = scalar_objective(fcn, grad, (), None, start.size)
    result = minimize(
        **objective,
        x0=start,
        lower=lower,
        upper=upper,
        constraints=LinearConstraint(
            matrix, np.where(np.arange(limits.size) < neq, limits, -np.inf), limits
        ),
        method=Tolmin(gradient_tol=acc),
        max_evals=values_allowed(maxfcn, objective, start.size),
        callback=show if iprint else None,
    )
    call_plainly(objective, result.x)
    record = _lcong_record(result, lower == upper)
    reason = f"LCONG, info {record.info}: {_LCONG_INFO.get(record.info, result.message)}"
    if iprint:
        print(reason)
    if record.info not in (1, 2, 3):
        raise ImslError(reason, record)
    return record


@in_float64
def umcgf(
    fcn: Callable[..., Any],
    dfpred: float,
    *,
    xguess: ArrayLike | None = None,
    xscale: ArrayLike | None = None,
    gradtl: float = 1e-4,
    maxfn: int = 0,
) -> UmcgfRecord:
    """Minimise `fcn` by conjugate gradients, until the gradient's sum of squares is `gradtl`.

    `dfpred` is a rough estimate of how far `fcn` will fall. `maxfn` limits the values computed,
    those for differences included; zero sets no limit. With `gradtl=0` it goes on until the value
    stops falling, and then warns with code 4 unless the gradient is zero.
    """
    start = _start(xguess, xscale)
    objective = scalar_objective(fcn, None, (), start, start.size)
    result = minimize(
        **objective,
        x0=start,
        method=PowellCG(expected_decrease=dfpred, squared_gradient_tol=gradtl),
        x_scale=1 / _scale(xscale, start.size),
        max_evals=max(maxfn, values_allowed(1, objective, start.size)) if maxfn > 0 else np.inf,
    )
    code = 0 if result.success else int(result.details["exit_code"]) or 1
    if gradtl == 0 and result.status == Status.STALLED:
        code = 4  # The end that was asked for (Comment 4), whichever test came upon it.
    record = UmcgfRecord(np.array(result.x), np.array(result.grad), float(result.fun), code)
    _report("UMCGF", _UMCGF_CODES, result, record)
    return record


def _start(xguess: Any, *others: Any) -> Floats:
    """`xguess`, or as many zeros as the first of the `others` that is a vector has entries."""
    if xguess is not None:
        return as_vector("xguess", xguess)
    for other in others:
        if np.ndim(other) == 1:
            return np.zeros(len(other))
    raise ValueError("xguess is needed, since no other argument shows the number of variables")


def _side(name: str, given: Any, size: int, absent: float) -> Floats:
    vector = as_vector(name, absent if given is None else given)
    if vector.size != size and np.ndim(given) > 0:
        raise ValueError(f"{name} has {vector.size} entries, but there are {size} variables")
    return np.resize(vector, size)


def _scale(xscale: Any, size: int) -> Floats:
    scale = _side("xscale", xscale, size, 1.0)
    if not np.all(scale > 0):
        raise ValueError(f"xscale must be positive, but is {xscale}")
    return scale


def _box(ibtype: int, xlb: Any, xub: Any, size: int) -> tuple[Floats, Floats]:
    if ibtype not in range(4):
        raise ValueError(f"ibtype must be 0, 1, 2 or 3, but is {ibtype!r}")
    if ibtype in (1, 2):
        xlb, xub = (0, None) if ibtype == 1 else (None, 0)
    elif xlb is None or xub is None:
        raise ValueError(f"ibtype {ibtype} needs xlb and xub")
    elif ibtype == 3:
        xlb, xub = np.ravel(xlb)[0], np.ravel(xub)[0]
    return _side("xlb", xlb, size, -np.inf), _side("xub", xub, size, np.inf)


def _parameters(iparam: Any, rparam: Any) -> tuple[Integers, Floats]:
    integers, reals = u4inf()
    if iparam is not None and np.ravel(iparam)[0] == 0:
        return integers, reals
    integers = integers if iparam is None else np.array(iparam, int)
    reals = reals if rparam is None else np.array(rparam, float)
    if not integers.shape == reals.shape == (7,):
        raise ValueError("iparam and rparam must have 7 entries each; start from u4inf()")
    return integers, reals


def _hessian(result: Result) -> Floats:
    factor = np.asarray(result.details["inverse_hessian_factor"])
    held = np.diag(np.all(factor == 0, axis=1))
    inverse = factor @ factor.T + held
    return (
        np.linalg.pinv(inverse, rcond=0, hermitian=True) if np.isfinite(inverse).all() else inverse
    )


def _report(name: str, codes: dict[int, tuple[int, str]], result: Result, record: Any) -> None:
    if result.status in (Status.NON_FINITE, Status.INVALID_INPUT):
        raise ImslError(f"{name}: {result.message}", record)
    if record.code:
        kind, meaning = codes[record.code]
        message = f"{name}, code {record.code}: {meaning}"
        if kind == _FATAL:
            raise ImslError(message, record)
        warnings.warn(ImslWarning(message, record), stacklevel=4)


def _lcong_record(result: Result, frozen: NDArray[np.bool_]) -> LcongRecord:
    rows, bounds = (np.asarray(result.details[f"{kind}_order"]) for kind in ("constraint", "bound"))
    is_lower, pushes = (bounds < 0) & ~frozen, np.asarray(result.bound_multipliers)
    order = np.abs(np.concatenate([rows, bounds * is_lower, bounds * ~is_lower]))
    multipliers = np.concatenate([-np.asarray(result.constraint_multipliers), pushes, -pushes])
    active = np.argsort(order)[np.count_nonzero(order == 0) :]
    return LcongRecord(
        sol=np.array(result.x),
        obj=float(result.fun),
        nact=active.size,
        iact=active + 1,
        alamda=multipliers[active],
        maxfcn=int(result.ngev),
        info=int(result.details["exit_code"]),
    )


def _progress(result: Result, record: LcongRecord, matrix: Floats, in_full: bool) -> str:
    shown = {"X": record.sol, "G": np.asarray(result.grad)}
    if in_full:
        pushes = result.bound_multipliers + matrix.T @ np.asarray(result.constraint_multipliers)
        shown |= {"IACT": record.iact, "PAR": record.alamda, "RESKT": shown["G"] + pushes}  # type: ignore[dict-item]
    lines = [f"Iteration {result.nit}, {record.maxfcn} evaluations: F = {record.obj:.10g}"]
    return "\n".join(lines + [f"  {name} = {values}" for name, values in shown.items()])
