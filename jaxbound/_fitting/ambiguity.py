"""Input to `curve_fit` that has two plausible readings."""

from typing import Any

import numpy as np

from jaxbound._core.options import is_traced
from jaxbound._core.warning import warn


def question_mask(mask: Any, observed: tuple[int, ...], output: tuple[int, ...]) -> None:
    """A map of the curves to fit can happen to broadcast as one of points."""
    batch = observed[: len(observed) - len(output)]
    if mask is None or not output or mask.shape != batch or mask.size <= 1:
        return
    if all(own in (1, whole) for own, whole in zip(batch[::-1], observed[::-1], strict=False)):
        padding = ", ".join(["None"] * len(output))
        warn(
            f"mask has shape {mask.shape}, as the batch of curves does, but it lines up with the "
            f"last axes of ydata's {observed} and so chooses points. To choose curves, pass it as "
            f"where=. If points are meant, pass mask[{padding}]"
        )


def question_sigma(sigma: Any, observed: tuple[int, ...], output: tuple[int, ...]) -> None:
    """SciPy takes a square sigma as the data's covariance. Here it would make a batch."""
    if len(output) != 1 or observed != output or sigma.shape != output * 2 or sigma.size == 1:
        return
    if is_traced(sigma):
        warn(
            f"sigma has shape {sigma.shape}, so each of its rows makes a fit of its own. It must "
            "hold standard deviations, and not be a covariance matrix, which goes in covariance=. If a batch is "
            "meant, broadcast ydata to that shape"
        )
        return
    sigma = np.asarray(sigma)
    if np.allclose(sigma, sigma.T, atol=0) and np.any(sigma != sigma[0]):
        raise ValueError(
            f"sigma has shape {sigma.shape} and looks like a covariance matrix, but must hold "
            "standard deviations; pass it as covariance="
        )
