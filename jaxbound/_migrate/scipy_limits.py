"""SciPy's forms of bounds and constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxbound._api.constraints import LinearConstraint
from jaxbound._black_box.untraced import Floats, on_host

# A long step drowns the rounding of a constant term, and a power of two adds none.
_LONG_STEP = 2.0**40


class Block(NamedTuple):
    """One of the user's constraints. `function`, if it was one, is `A x + offset`."""

    name: str
    rows: LinearConstraint
    function: Callable[[Floats], Floats] | None = None
    offset: Any = 0.0

    def require_linear_at(self, x: Floats) -> None:
        if self.function is None:
            return
        predicted = self.rows.A @ x + self.offset
        size = np.abs(self.rows.A) @ np.abs(x) + np.abs(self.offset)
        if not np.all(np.abs(_attempt(self.function, x) - predicted) <= 1e-11 * size):
            raise ValueError(
                f"{self.name} is a nonlinear constraint, and only linear ones are supported"
            )


def pairs_to_box(bounds: Any, size: int) -> tuple[Floats, Floats]:
    """The bounds of `minimize`: a `Bounds`, or a pair for each variable with `None` for none."""
    if bounds is None or hasattr(bounds, "lb"):
        return sides_to_box((-np.inf, np.inf) if bounds is None else bounds, size)
    pairs = [tuple(pair) for pair in bounds]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError("bounds must hold a pair (min, max) for each variable")
    lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs]
    upper = [np.inf if high is None else np.asarray(high).item() for _, high in pairs]
    return sides_to_box((lower, upper), size) if pairs else pairs_to_box(None, size)


def sides_to_box(bounds: Any, size: int) -> tuple[Floats, Floats]:
    """The bounds of `least_squares`: a `Bounds`, or all the lower ones and all the upper ones."""
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(sides) != 2:
        raise ValueError("bounds must contain 2 elements: the lower and the upper bounds")
    arrays = [np.asarray(side, float) for side in sides]
    if any(array.shape not in ((), (1,), (size,)) for array in arrays):
        raise ValueError(f"the number of bounds does not match the {size} entries of x0")
    return np.broadcast_to(arrays[0], size), np.broadcast_to(arrays[1], size)


def to_blocks(constraints: Any, start: Floats) -> list[Block]:
    if constraints is None:
        return []
    if isinstance(constraints, dict) or not np.iterable(constraints):
        return [_block("constraints", constraints, start)]
    return [_block(f"constraints[{i}]", one, start) for i, one in enumerate(constraints)]


def _block(name: str, constraint: Any, start: Floats) -> Block:
    if isinstance(constraint, LinearConstraint):
        return Block(name, constraint)
    if hasattr(constraint, "A"):
        return Block(name, LinearConstraint(constraint.A, constraint.lb, constraint.ub))
    if hasattr(constraint, "fun"):
        return _from_function(name, constraint.fun, constraint.lb, constraint.ub, start)
    if not isinstance(constraint, dict):
        raise TypeError(f"{name} must be a LinearConstraint or a dict, but is {constraint!r}")
    kind = str(constraint.get("type")).lower()
    if kind not in ("eq", "ineq") or "fun" not in constraint:
        raise ValueError(f"{name} needs a 'fun', and a 'type' of 'eq' or 'ineq'")
    fun, args = constraint["fun"], constraint.get("args", ())
    return _from_function(name, lambda x: fun(x, *args), 0, 0 if kind == "eq" else np.inf, start)


def _from_function(
    name: str, function: Callable[[Any], Any], lower: Any, upper: Any, start: Floats
) -> Block:
    """Read off the matrix, and check it at scattered points of several sizes."""

    def flat(x: Floats) -> Floats:
        return np.asarray(on_host(function)(x.copy()), float).ravel()

    shape = flat(start).shape  # A real error shows here, where nothing is caught.
    offset = np.broadcast_to(_attempt(flat, np.zeros_like(start)), shape)
    with np.errstate(all="ignore"):
        changes = [_attempt(flat, step) - offset for step in _LONG_STEP * np.eye(start.size)]
        matrix = np.array(changes).T / _LONG_STEP
        rows = LinearConstraint(matrix, np.asarray(lower) - offset, np.asarray(upper) - offset)
        block = Block(name, rows, flat, offset)
        directions = np.random.default_rng(0).normal(size=(3, start.size))
        for point in [start, *(size * way for size in (1e-3, -1, 1, 1e3) for way in directions)]:
            block.require_linear_at(point)
    return block


def _attempt(function: Callable[[Floats], Floats], x: Floats) -> Any:
    """A linear function is defined everywhere, so one that fails somewhere is not linear."""
    try:
        with np.errstate(all="ignore"):
            return function(x)
    except (ArithmeticError, ValueError):
        return np.nan
