"""Errors and warnings that carry a routine's outputs, and the budgets that lead to them."""

from typing import Any

from jaxbound._black_box.black_box import BlackBox


class CarriesRecord(Exception):
    """An exit that is not a success.

    Attributes:
        record: What the routine would have returned.
    """

    def __init__(self, message: str, record: Any = None) -> None:
        super().__init__(message)
        self.record = record


def values_allowed(points: int, objective: dict[str, Any], size: int) -> int:
    """A manual's limit counts points with their gradients, whatever differences cost there."""
    if isinstance(objective["fun"], BlackBox) and "grad" not in objective:
        return max(points * (1 + size), 1 + 2 * size)
    return points
