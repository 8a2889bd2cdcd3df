"""Input to `curve_fit` that has two plausible readings."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxbound._core.layout import is_table
from jaxbound._core.options import is_traced
from jaxbound._core.program import can_trace
from jaxbound._core.warning import warn
from jaxbound._fitting.inputs import OF_MODEL, OF_PARAMETERS, Inputs
from jaxbound._fitting.per_curve import PerCurve, is_marked, marked_in


def question_batch_axes(fit: Callable[[Inputs, int], Any], inputs: Inputs, symptom: str) -> None:
    """Raise if `fit` would work with `per_curve` on the arrays that begin as `ydata` does."""
    observed = inputs.ydata.shape
    for batch_ndim in range(len(observed) - 1, 0, -1):
        for names in (OF_PARAMETERS, ("args",), OF_MODEL):
            marks = _with_marks(inputs, names, observed[:batch_ndim])
            if marks and can_trace(partial(fit, inputs._replace(**marks), batch_ndim)):
                axes = f", and pass batch_ndim={batch_ndim}" * (batch_ndim < len(observed) - 1)
                raise ValueError(
                    f"all curves share {' and '.join(marks)}, but arrays there have the batch axes "
                    f"of ydata, {observed[:batch_ndim]}. To give each curve its own, wrap them in "
                    f"jb.per_curve(...){axes}.{symptom}"
                )


def _with_marks(inputs: Inputs, names: tuple[str, ...], batch: tuple[int, ...]) -> dict[str, Any]:
    """Those of the named inputs that have an unmarked array with these leading axes."""

    def mark(leaf: Any) -> Any:
        is_array = is_table(leaf) or hasattr(leaf, "shape")
        return PerCurve(leaf) if is_array and np.shape(leaf)[: len(batch)] == batch else leaf

    def marked_tree(tree: Any) -> Any:
        return jax.tree.map(mark, tree, is_leaf=lambda node: is_table(node) or is_marked(node))

    marks = {}
    for name in names:
        tree = getattr(inputs, name)
        # A tuple of numbers is no vector here.
        marked = tuple(map(marked_tree, tree)) if name == "args" else marked_tree(tree)
        if len(marked_in(marked)) > len(marked_in(tree)):
            marks[name] = marked
    return marks


def question_args(args: Any, observed: tuple[int, ...], batch: tuple[int, ...]) -> None:
    """With as many curves as points, a value for each curve broadcasts as one for each point."""
    if not batch or math.prod(batch) <= 1 or observed[-len(batch) :] != batch or observed == batch:
        return
    for path, leaf in jax.tree.leaves_with_path(args, is_leaf=is_marked):
        if getattr(leaf, "shape", None) == batch:
            warn(
                f"args{jax.tree_util.keystr(path)} has shape {batch}, as the batch of curves does, "
                "but every curve gets all of it. To give each curve its own entry, wrap it in "
                f"jb.per_curve(...). If all of it is meant, pass batch_ndim={len(batch)}"
            )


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
            "hold standard deviations, and not be a covariance matrix, which goes in covariance=. "
            "If a batch is meant, broadcast ydata to that shape"
        )
        return
    sigma = np.asarray(sigma)
    if np.allclose(sigma, sigma.T, atol=0) and np.any(sigma != sigma[0]):
        raise ValueError(
            f"sigma has shape {sigma.shape} and looks like a covariance matrix, but must hold "
            "standard deviations; pass it as covariance="
        )
