"""SciPy's forms of bounds."""

from typing import Any

import numpy as np

from jaxbound._black_box.untraced import Floats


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
