"""Noticing when data lose digits that a solve needs, on their way into float32."""

from typing import Any

import numpy as np

from jaxbound._core.warning import warn

# Rounding may move a value by this much of the range of its curve. More takes an offset
# of over a thousand times that range.
_HARMLESS = 1e-4
# Of a large batch, so many curves are looked at.
_SAMPLE = 64


def warn_of_coordinates(
    name: str, array: np.ndarray[Any, Any], dtype: np.dtype[Any], batch_ndim: int = 0
) -> None:
    """Warn if rounding spoils any series along the longest axis that is not a batch's."""
    if array.size and array.ndim > batch_ndim and _is_narrowed(array.dtype, dtype):
        series = np.moveaxis(array, batch_ndim + np.argmax(array.shape[batch_ndim:]), -1)
        complaints = [_complaint(row, dtype, is_grid=True) for row in _sample(series, 1)]
        _warn(name, dtype, [text for text in complaints if text])


def warn_of_curves(name: str, array: Any, used: list[Any], rank: int, dtype: np.dtype[Any]) -> None:
    """Warn if rounding spoils most of the curves in the last `rank` axes, where all `used` hold."""
    if array.size and _is_narrowed(array.dtype, dtype):
        samples = zip(
            *(_sample(one, rank) for one in np.broadcast_arrays(array, True, *used)), strict=True
        )
        curves = [curve[np.all(masks, axis=0)] for curve, *masks in samples]
        complaints = [_complaint(curve, dtype, is_grid=False) for curve in curves if curve.size]
        if 2 * sum(map(bool, complaints)) > len(complaints):
            _warn(name, dtype, [text for text in complaints if text])


def _is_narrowed(given: np.dtype[Any], dtype: np.dtype[Any]) -> bool:
    return given.kind in "iuf" and not np.can_cast(given, dtype) and dtype == np.float32


def _sample(array: np.ndarray[Any, Any], rank: int) -> list[np.ndarray[Any, Any]]:
    """Evenly spaced subarrays of `rank` axes, without a pass over the rest."""
    leading = array.shape[: array.ndim - rank]
    count = int(np.prod(leading))
    chosen = np.linspace(0, count - 1, min(count, _SAMPLE)).astype(int)
    return [np.ravel(array[np.unravel_index(index, leading)]) for index in chosen]


def _complaint(values: np.ndarray[Any, Any], dtype: np.dtype[Any], is_grid: bool) -> str | None:
    values = values[np.isfinite(values)].astype(np.float64)
    size, limits = np.max(np.abs(values), initial=0), np.finfo(dtype)
    if size > float(limits.max) or 0 < size < float(limits.tiny):
        return f"values of size {size:.3g} are out of its range. Change their units"
    distinct = np.unique(values)
    if distinct.size < 3:
        return None
    span = distinct[-1] - distinct[0]
    if span <= 16 * np.spacing(size):  # A constant, but for its own rounding errors.
        return None
    error = np.max(np.abs(distinct.astype(dtype) - distinct))
    merges_neighbours = is_grid and size > 10 * span and error > np.median(np.diff(distinct)) / 2
    if error <= _HARMLESS * span and not merges_neighbours:
        return None
    return (
        f"values near {size:.6g} that span only {span:.3g} move by up to {error:.3g}. "
        "Subtract an offset from them first"
    )


def _warn(name: str, dtype: np.dtype[Any], complaints: list[str]) -> None:
    if complaints:
        warn(
            f"{name} loses digits in {dtype}, the precision of this solve: {complaints[0]}, or "
            "solve in float64, with jax.config.update('jax_enable_x64', True) and a float64 start"
        )
