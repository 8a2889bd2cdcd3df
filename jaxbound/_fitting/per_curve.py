"""`per_curve`, and mapping a fit over the batch axes of its inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import jax
import numpy as np

from jaxbound._core.layout import is_table
from jaxbound._core.options import as_array, is_traced
from jaxbound._core.program import jaxpr_of, trace, variables_among


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PerCurve:
    """What `per_curve` returns."""

    value: Any


def per_curve(value: Any) -> PerCurve:
    """Mark an argument of `curve_fit`, or a part of one, as having an entry for each curve.

        curve_fit(model, x, cube, {"height": per_curve(heights), "rate": 1.0})

    The batch axes are then all but the last of `ydata`, unless `batch_ndim` says otherwise.

    Args:
        value: An array whose leading axes are the batch's, or a pytree of such arrays, in which a
            plain number serves every curve. It may be part of `xdata`, `args`, `p0`, `lower`,
            `upper`, `x_scale`, `fixed` or `l1`, or all of `sigma`, `mask` or `covariance`.
    """
    return PerCurve(dict(value) if hasattr(value, "data_vars") else value)


def is_marked(node: Any) -> bool:
    return isinstance(node, PerCurve)


def unmarked(node: Any) -> Any:
    return node.value if is_marked(node) else node


def marked_in(tree: Any) -> list[Any]:
    return [node.value for node in jax.tree.leaves(tree, is_marked) if is_marked(node)]


def marking_arrays(name: str, tree: Any, batch: tuple[int, ...], may_be_masked: bool) -> Any:
    """With a mark on each single array, whose leading axes are checked against the `batch`."""

    def each(outer: Any, inner: Any, leaf: Any) -> Any:
        if not is_table(leaf) and np.ndim(leaf) == 0:
            return leaf
        path = name + jax.tree_util.keystr(outer + inner)
        if not (np.ma.isMaskedArray(leaf) or hasattr(leaf, "dask")):
            leaf = as_array(path, leaf)
        elif np.ma.isMaskedArray(leaf) and not may_be_masked:  # Such a curve gets its own status.
            leaf = np.ma.filled(leaf.astype(np.result_type(leaf, np.float32)), np.nan)
        pairs = zip(leaf.shape, batch, strict=False)
        if leaf.ndim < len(batch) or any(own not in (1, whole) for own, whole in pairs):
            raise ValueError(
                f"{path} is marked per_curve, so its shape {leaf.shape} must begin with the "
                f"batch's, {batch}; if ydata has another number of batch axes, pass batch_ndim="
            )
        return PerCurve(leaf)

    def opened(path: Any, node: Any) -> Any:
        if not is_marked(node):
            return node
        return jax.tree.map_with_path(partial(each, path), node.value, is_leaf=is_table)

    return jax.tree.map_with_path(opened, tree, is_leaf=is_marked) if marked_in(tree) else tree


def map_batch(function: Callable[[Any], Any], batch: tuple[int, ...], inputs: Any) -> Any:
    """`function(inputs)` for each curve. Every marked array has all the batch axes."""
    return _map_axes(lambda own: function(_filled(inputs, own)), batch, marked_in(inputs))


def map_marked(function: Callable[[Any], Any], batch: tuple[int, ...], inputs: Any) -> Any:
    """`map_batch`, but only results that depend on marked inputs get batch axes, and a mark."""
    kept: dict[str, Any] = {}

    def traced_results(own: list[Any]) -> list[Any]:
        leaves, kept["structure"] = jax.tree.flatten(function(_filled(inputs, own)))
        kept["leaves"] = [None if is_traced(leaf) else leaf for leaf in leaves]
        return [leaf for leaf in leaves if is_traced(leaf)]

    def own_results(own: list[Any]) -> list[Any]:
        program, constants = trace(traced_results, own)
        jaxpr = program.jaxpr
        values = dict(zip(jaxpr.invars, constants, strict=False))
        varying, steps = set(jaxpr.invars[len(constants) :]), []
        for step in jaxpr.eqns:
            if varying.isdisjoint(variables_among(step.invars)):
                steps.append(step)
            else:
                varying.update(step.outvars)
        flags = [not varying.isdisjoint(variables_among([atom])) for atom in jaxpr.outvars]
        common = [atom for atom, flag in zip(jaxpr.outvars, flags, strict=True) if not flag]
        kept["common"] = jaxpr_of(jaxpr, steps, common), values, flags
        return list(compress(program(constants, own), flags))

    own = iter(_map_axes(own_results, batch, marked_in(inputs)))
    jaxpr, values, flags = kept["common"]
    common = iter(jax.core.eval_jaxpr(jaxpr, (), *(values[one] for one in jaxpr.invars)))
    traced = (PerCurve(next(own)) if flag else next(common) for flag in flags)
    leaves = [next(traced) if leaf is None else leaf for leaf in kept["leaves"]]
    return jax.tree.unflatten(kept["structure"], leaves)


def _filled(tree: Any, own: list[Any]) -> Any:
    """With one curve's arrays in place of the marked ones."""
    arrays = iter(own)
    return jax.tree.map(
        lambda one: next(arrays) if is_marked(one) else one, tree, is_leaf=is_marked
    )


def _map_axes(
    function: Callable[[list[Any]], Any], batch: tuple[int, ...], arrays: list[Any]
) -> Any:
    """`vmap` over each batch axis, without copying the arrays that the axis shares."""
    if not batch:
        return function(arrays)
    axes = [0 if len(array) == batch[0] else None for array in arrays]
    arrays = [array[0] if axis is None else array for array, axis in zip(arrays, axes, strict=True)]
    return jax.vmap(partial(_map_axes, function, batch[1:]), (axes,))(arrays)
