"""SciPy's forms of constraints."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint, OptimizeWarning

from jaxbound._api.constraints import LinearConstraint
from jaxbound._api.constraints import NonlinearConstraint as NativeNonlinear
from jaxbound._black_box.black_box import BlackBox, black_box
from jaxbound._black_box.untraced import Floats, on_host
from jaxbound._core.request import Request
from jaxbound._diagnose.slopes import Slopes
from jaxbound._evaluate.function import Function
from jaxbound._migrate.foreign import with_autodiff
from jaxbound._migrate.linearity import Affine, find_affine
from jaxbound._migrate.scipy_residuals import dense, stacked


@dataclass(frozen=True)
class Given:
    """A constraint that was given as a function.

    Attributes:
        unused: Its options that a nonlinear constraint does not honour.
    """

    name: str
    fun: Callable[..., Any]
    lower: Any
    upper: Any
    jac: Any
    args: Any = ()
    unused: list[str] = field(default_factory=list)

    def flat(self, x: Any) -> Any:
        return stacked(self.fun(x, *self.args)).astype(float).ravel()

    def values(self, x: Floats) -> Floats:
        return np.array(on_host(self.flat)(x.copy()))

    def jacobian(self, x: Floats) -> Floats:
        return dense(on_host(lambda x: self.jac(x, *self.args))(x.copy())).astype(float)


@dataclass(frozen=True)
class Block:
    """One of the user's constraints.

    Attributes:
        native: It as the solve takes it.
        affine: It as `A x + offset`, unless it is nonlinear.
    """

    native: Any
    count: int
    limits: tuple[Any, Any]
    affine: Affine | None
    given: Given | None = None

    @property
    def is_differenced(self) -> bool:
        return isinstance(self.native, NativeNonlinear) and isinstance(self.native.fun, BlackBox)

    def values(self, x: Floats) -> Floats:
        if self.affine is not None:
            return self.affine(x)
        assert self.given is not None
        return self.given.values(x) if np.isfinite(x).all() else np.full(self.count, np.nan)

    def jacobian(self, x: Floats, lower: Floats, upper: Floats) -> Floats:
        if self.affine is not None:
            return self.affine.matrix
        assert self.given is not None
        if not np.isfinite(x).all():
            return np.full((self.count, x.size), np.nan)
        if callable(self.given.jac):
            return self.given.jacobian(x)
        if self.is_differenced:
            return Slopes(self.given.values, x, lower, upper).jacobian
        function = Function.trace(lambda x: (self.native.fun(x), (None, None)), x, None)
        point: Any = x
        return np.array(function.with_jacobian(Request(point)).columns).T

    def checked_at(self, x: Floats) -> "Block":
        """Itself, unless it was taken for linear and `x` shows that it is not."""
        if self.given is None or self.affine is None or not np.isfinite(x).all():
            return self
        if self.affine.describes(self.given.values, x):
            return self
        return _nonlinear(self.given, self.count, x.size)


def to_blocks(constraints: Any, start: Floats, lower: Floats, upper: Floats) -> list[Block]:
    if constraints is None:
        return []
    if isinstance(constraints, dict) or not np.iterable(constraints):
        named = [("constraints", constraints)]
    else:
        named = [(f"constraints[{i}]", one) for i, one in enumerate(constraints)]
    return [
        _from_matrix(one)
        if hasattr(one, "A")
        else _from_function(_read(name, one), start, lower, upper)
        for name, one in named
    ]


def warn_of_unhonoured(blocks: list[Block]) -> None:
    names = [
        f"{block.given.name}.{option}"
        for block in blocks
        if block.affine is None and block.given is not None
        for option in block.given.unused
    ]
    if names:
        message = f"Without effect on a nonlinear constraint in jaxbound: {', '.join(names)}"
        warnings.warn(message, OptimizeWarning, stacklevel=4)


def _from_matrix(rows: Any) -> Block:
    if not isinstance(rows, LinearConstraint):
        rows = LinearConstraint(rows.A, rows.lb, rows.ub)
    matrix = np.atleast_2d(np.asarray(rows.A))
    return Block(rows, len(matrix), (rows.lower, rows.upper), Affine(matrix, 0.0))


def _read(name: str, constraint: Any) -> Given:
    if isinstance(constraint, NativeNonlinear):
        lower, upper = _filled(constraint.lower, -np.inf), _filled(constraint.upper, np.inf)
        return Given(name, constraint.fun, lower, upper, None)
    if hasattr(constraint, "fun"):
        options = {key: getattr(constraint, key, None) for key in _OPTIONS}
        unused = [key for key, is_set in _OPTIONS.items() if is_set(options[key])]
        jac = getattr(constraint, "jac", None)
        return Given(name, constraint.fun, constraint.lb, constraint.ub, jac, unused=unused)
    if not isinstance(constraint, dict):
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict, but is "
            f"{constraint!r}"
        )
    kind = str(constraint.get("type")).lower()
    if kind not in ("eq", "ineq") or "fun" not in constraint:
        raise ValueError(f"{name} needs a 'fun', and a 'type' of 'eq' or 'ineq'")
    most, args = 0 if kind == "eq" else np.inf, constraint.get("args", ())
    return Given(name, constraint["fun"], 0, most, constraint.get("jac"), args)


def _filled(limit: Any, absent: float) -> Floats:
    entries = [absent if entry is None else entry for entry in np.ravel(np.array(limit, object))]
    return np.array(entries, float)


_OPTIONS: dict[str, Callable[[Any], Any]] = {
    "hess": callable,
    "keep_feasible": np.any,
    "finite_diff_rel_step": lambda value: value is not None,
    "finite_diff_jac_sparsity": lambda value: value is not None,
}


def _from_function(given: Given, start: Floats, lower: Floats, upper: Floats) -> Block:
    """Rows that are known to be linear hold at every evaluation, which an objective may need."""
    first = given.values(start)  # A real error shows here, where nothing is caught.
    affine = find_affine(given.values, start, first, lower, upper)
    if affine is None:
        return _nonlinear(given, first.size, start.size)
    limits = (np.asarray(limit) - affine.offset for limit in (given.lower, given.upper))
    block = _from_matrix(LinearConstraint(affine.matrix, *limits))
    return replace(block, affine=affine, given=given)


def _nonlinear(given: Given, count: int, size: int) -> Block:
    limits, jac = (given.lower, given.upper), given.jac
    if not (callable(jac) or jac in (None, "2-point", "3-point", "cs")):
        raise ValueError(
            f"{given.name}.jac must be a function, '2-point', '3-point' or 'cs', but is {jac!r}"
        )
    if callable(jac):
        box = black_box(given.values, shape=count)
        return Block(NonlinearConstraint(box, *limits, given.jacobian), count, limits, None, given)
    function = with_autodiff(given.flat, None, size, given.fun)
    if isinstance(function, BlackBox):
        function = black_box(function, shape=count)
    return Block(NativeNonlinear(function, *limits), count, limits, None, given)
