"""NAG's E04KYF and E04JCF, with their manuals' arguments, defaults, tests and codes.

On entry `ifail=0` raises `NagError` on an error, `-1` warns and `1` is silent. Both routines work
in float64 and return NumPy arrays.
"""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbound._api.arguments import as_tuple
from jaxbound._api.minimize import minimize
from jaxbound._black_box.black_box import black_box
from jaxbound._black_box.untraced import Floats, in_float64, on_host
from jaxbound._core.result import Result
from jaxbound._core.status import Status
from jaxbound._methods.bobyqa import Bobyqa
from jaxbound._methods.gill_murray import GillMurray
from jaxbound._migrate.exits import CarriesRecord, values_allowed
from jaxbound._migrate.foreign import as_scalar, as_vector, scalar_objective

__all__ = ["E04jcfRecord", "E04kyfRecord", "NagError", "NagWarning", "e04jcf", "e04kyf"]

R = TypeVar("R", "E04kyfRecord", "E04jcfRecord")
# NAG's machine precision is half of NumPy's.
_PRECISION = float(np.finfo(np.float64).eps) / 2
_XTOL = 100 * _PRECISION**0.5
_NO_BOUND = 1e6
_E04KYF_EXITS = {
    2: "100 n evaluations did not suffice; start again from x",
    3: "the conditions for a minimum do not hold, but no lower point was found",
    4: "the function or its gradient is not finite at the start",
    **dict.fromkeys(range(5, 9), "x may not be a minimum; the doubt grows from ifail 5 to 8"),
    9: "a variable reached 1e6 in size; the problem may have no solution, or need rescaling",
    10: "the gradient is very likely wrong; jaxbound.check_gradient shows where",
}
_E04JCF_EXITS = {
    2: "objfun has been called maxcal times",
    3: "a step predicted no decrease; check objfun and its scaling, or start elsewhere",
    4: "a rescue made no progress; check objfun and its scaling, or start elsewhere",
    5: "objfun or monfun asked to stop",
}


class NagError(CarriesRecord, RuntimeError):
    """A nonzero `ifail`, when it was 0 on entry. `record` holds the outputs."""


class NagWarning(CarriesRecord, UserWarning):
    """A nonzero `ifail`, when it was −1 on entry. `record` holds the outputs."""


class E04kyfRecord(NamedTuple):
    """The outputs of `e04kyf`.

    Attributes:
        iw: For each variable −1 on its upper bound, −2 on its lower, −3 if they are equal, or
            else its position from 1 among the free ones; then the number of those.
        w: The projected gradient, then the condition estimate of the projected Hessian.
    """

    x: Floats
    f: float
    g: Floats
    bl: Floats
    bu: Floats
    iw: NDArray[np.int_]
    w: Floats
    ifail: int


class E04jcfRecord(NamedTuple):
    """The outputs of `e04jcf`. `nf` is the number of calls to `objfun`."""

    x: Floats
    f: float
    nf: int
    ifail: int


@in_float64
def e04kyf(
    funct2: Callable[..., Any],
    ibound: int,
    bl: ArrayLike | None,
    bu: ArrayLike | None,
    x: ArrayLike,
    *,
    args: Any = (),
    ifail: int = 0,
) -> E04kyfRecord:
    """Minimise within bounds by a quasi-Newton method, and verify the minimum.

    `funct2(x, *args)` returns the value and the gradient, or the value alone for autodiff.
    `ibound` is 0 if `bl` and `bu` hold all the bounds, 1 for none, 2 for x ≥ 0, and 3 if their
    first entries serve for every variable.
    """
    _check_ifail(ifail)
    start = as_vector("x", x)
    try:
        lower, upper = _box(ibound, bl, bu, start.size)
    except ValueError as error:
        blank, extended = np.full_like(start, np.nan), np.zeros(start.size + 1)
        record = E04kyfRecord(start, np.nan, blank, blank, blank, extended.astype(int), extended, 1)
        return _report("E04KYF", str(error), record, ifail)
    start = np.clip(start, lower, upper)
    objective = _with_gradient(funct2, as_tuple(args), start)
    result = minimize(
        **objective,
        x0=start,
        lower=lower,
        upper=upper,
        method=GillMurray(x_tol=_XTOL),
        max_evals=values_allowed(100 * start.size, objective, start.size),
    )
    found = np.array(result.x) if np.isfinite(result.fun) else start
    sides = [lower == upper, found <= lower, found >= upper]
    is_free = ~np.any(sides, axis=0)
    is_huge = np.any((np.abs(found) >= _NO_BOUND) & (lower < upper))
    record = E04kyfRecord(
        x=found,
        f=float(result.fun),
        g=np.array(result.grad),
        bl=lower,
        bu=upper,
        iw=np.append(np.select(sides, [-3, -2, -1], np.cumsum(is_free)), is_free.sum()),
        w=np.append(result.details["projected_gradient"], result.details["condition"]),
        ifail=9 if is_huge else _e04kyf_exit(result),
    )
    return _report("E04KYF", _E04KYF_EXITS.get(record.ifail), record, ifail)


@in_float64
def e04jcf(
    objfun: Callable[..., Any],
    npt: int,
    x: ArrayLike,
    bl: ArrayLike,
    bu: ArrayLike,
    rhobeg: float,
    rhoend: float,
    maxcal: int,
    *,
    monfun: Callable[..., Any] | None = None,
    args: Any = (),
    ifail: int = 0,
) -> E04jcfRecord:
    """Minimise within bounds by BOBYQA, without derivatives.

    `objfun(x, *args)` returns the value, or `(value, inform)`. `monfun(nf, x, f, rho, *args)`
    runs at each reduction of rho, and may return `inform`; one that needs only four arguments gets
    no `args`. Either stops the solve with a negative `inform` or by raising `StopIteration`;
    `monfun` also by returning `True`.
    """
    _check_ifail(ifail)
    start = as_vector("x", x)
    try:
        lower, upper = _box(0, bl, bu, start.size)
        _check_e04jcf(npt, upper - lower, rhobeg, rhoend, maxcal)
    except ValueError as error:
        return _report("E04JCF", str(error), E04jcfRecord(start, np.nan, 0, 1), ifail)
    args = as_tuple(args)
    start, free = np.clip(start, lower, upper), lower < upper
    calls, radius = 0, rhobeg
    monitor_args = args if monfun is not None and _wants_args(monfun) else ()

    def whole(variables: Any) -> Floats:
        point = start.copy()
        point[free] = variables
        return point

    def value(variables: Floats) -> Any:
        nonlocal calls
        calls += 1
        returned = on_host(lambda x: objfun(x, *args))(whole(variables))
        returned, inform = returned if isinstance(returned, tuple) else (returned, 0)
        if inform < 0:
            raise StopIteration
        return as_scalar(returned)

    def monitor(result: Result) -> bool:
        nonlocal radius
        rho = float(result.details["rho"])
        if monfun is None or rho >= radius:
            return False
        radius = rho
        inform: Any = -1
        with suppress(StopIteration):
            inform = monfun(calls, whole(result.x), float(result.fun), rho, *monitor_args)
        return inform is True or inform is np.True_ or (inform is not None and inform < 0)

    box = black_box(value)
    try:
        result = minimize(
            box,
            start[free],
            lower=lower[free],
            upper=upper[free],
            method=Bobyqa(npt, rhobeg, rhoend),
            max_evals=maxcal,
            callback=monitor if monfun else None,
        )
    except StopIteration:
        assert box.interrupted_result is not None
        result = box.interrupted_result
    codes = {Status.CONVERGED: 0, Status.MAX_EVALS: 2, Status.STOPPED: 5}
    code = codes.get(Status(int(result.status)), int(result.details["exit_code"]) or 3)
    found = whole(result.x) if np.isfinite(result.fun) else start
    reason = result.message if result.status == Status.NON_FINITE else _E04JCF_EXITS.get(code)
    return _report("E04JCF", reason, E04jcfRecord(found, float(result.fun), calls, code), ifail)


def _check_ifail(ifail: int) -> None:
    if ifail not in (0, -1, 1):
        raise ValueError(f"ifail must be 0, -1 or 1, but is {ifail!r}")


def _report(name: str, reason: str | None, record: R, on_entry: int) -> R:
    message = f"{name}, ifail {record.ifail}: {reason}"
    if record.ifail and on_entry == 0:
        raise NagError(message, record)
    if record.ifail and on_entry == -1:
        warnings.warn(NagWarning(message, record), stacklevel=4)
    return record


def _box(ibound: int, bl: Any, bu: Any, size: int) -> tuple[Floats, Floats]:
    if size < 1:
        raise ValueError("x holds no variables")
    if ibound not in range(4):
        raise ValueError(f"ibound must be 0, 1, 2 or 3, but is {ibound!r}")
    if ibound in (1, 2):
        return np.full(size, -_NO_BOUND if ibound == 1 else 0.0), np.full(size, _NO_BOUND)
    if bl is None or bu is None:
        raise ValueError("bl and bu are needed")
    lower, upper = as_vector("bl", bl), as_vector("bu", bu)
    if ibound == 3:
        lower, upper = np.resize(lower[:1], size), np.resize(upper[:1], size)
    if not lower.size == upper.size == size:
        raise ValueError(f"bl and bu must have {size} entries, not {lower.size} and {upper.size}")
    for index in np.flatnonzero(~(lower <= upper)):
        raise ValueError(f"bl({index + 1}) = {lower[index]} is above bu = {upper[index]}")
    return lower, upper


def _with_gradient(funct2: Any, args: tuple[Any, ...], start: Floats) -> dict[str, Any]:
    """The first call shows whether `funct2` returns a gradient."""
    call = on_host(lambda x: funct2(x, *args))
    first = call(start.copy())
    if not (isinstance(first, tuple | list) and len(first) == 2):
        return scalar_objective(funct2, None, args, None, start.size)
    early = {start.tobytes(): first}

    def pair(x: Floats) -> tuple[Any, Floats]:
        value, gradient = early.pop(x.tobytes(), None) or call(x)
        return as_scalar(value), np.ravel(gradient)

    return {"fun": black_box(pair), "grad": True}


def _wants_args(monfun: Callable[..., Any]) -> bool:
    """Whether it requires more than four arguments, or takes any number of them."""
    try:
        parameters = list(inspect.signature(monfun).parameters.values())
    except (TypeError, ValueError):
        return False
    required = sum(p.kind < p.VAR_POSITIONAL and p.default is p.empty for p in parameters)
    return required > 4 or any(p.kind is p.VAR_POSITIONAL for p in parameters)


def _e04kyf_exit(result: Result) -> int:
    status = Status(int(result.status))
    if status is not Status.STALLED:
        codes = {Status.CONVERGED: 0, Status.MAX_EVALS: 2, Status.UNBOUNDED: 9}
        return (codes | {Status.BAD_GRADIENT: 10}).get(status, 4)
    # Doubt is for a point that meets the weak criterion on the gradient.
    allowed = (_PRECISION ** (1 / 3) + _XTOL**0.5) * (1 + abs(float(result.fun)))
    is_flat = np.linalg.norm(result.grad + result.bound_multipliers) < allowed
    return 4 + max(int(result.details["doubt"]), 1) if is_flat else 3


def _check_e04jcf(npt: int, widths: Floats, rhobeg: float, rhoend: float, maxcal: int) -> None:
    free = int(np.count_nonzero(widths))
    most = (free + 1) * (free + 2) // 2
    narrow = np.flatnonzero((widths > 0) & (widths < 2 * rhobeg)) + 1
    for holds, rule in (
        (maxcal >= 1, f"maxcal must be at least 1, but is {maxcal}"),
        (rhobeg > 0, f"rhobeg must be positive, but is {rhobeg}"),
        (rhoend <= rhobeg, f"rhoend = {rhoend} must not be above rhobeg = {rhobeg}"),
        (rhoend >= _PRECISION, f"rhoend must be at least the machine precision, not {rhoend}"),
        (free >= 2, f"at least 2 variables must have unequal bounds, but {free} do"),
        (free + 2 <= npt <= most, f"npt must be from {free + 2} to {most}, but is {npt}"),
        (not narrow.size, f"bu - bl must be 0 or at least 2 rhobeg, but is not at {narrow}"),
    ):
        if not holds:
            raise ValueError(rule)
