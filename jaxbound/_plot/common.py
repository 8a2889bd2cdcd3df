"""What the pictures share."""

from typing import Any

import numpy as np

from jaxbound._core.result import Result

GOOD, BAD, LIMIT = "tab:blue", "tab:orange", "tab:red"


def new_axes(*grid: int, layout: str = "constrained", **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("jaxbound.plot needs matplotlib: pip install matplotlib") from None
    return pyplot.subplots(*grid, layout=layout, **options)[1]


def history_of(result: Result) -> Any:
    if result.history is None:
        raise ValueError("the result has no history; solve with history=N")
    return result.history


def require_single(result: Result) -> None:
    if np.ndim(result.status):
        raise ValueError("the result is a batch; pick one by its index, as in result[3, 4]")


def verbatim(text: Any) -> str:
    """So that a dollar sign in a user's name does not start mathtext."""
    return str(text).replace("$", r"\$")


def axis_label(name: Any, array: Any) -> str:
    """The name, with the units if `array` is a `DataArray` that has them."""
    units = getattr(array, "attrs", {}).get("units")
    return verbatim(f"{name} ({units})" if units else name)


def coordinate_text(value: Any, digits: int = 6) -> str:
    value = np.asarray(value)
    if value.dtype.kind == "M":
        return str(np.datetime_as_string(value, "auto"))
    return f"{value:.{digits}g}" if value.dtype.kind == "f" else verbatim(value)
