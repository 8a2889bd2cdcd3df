"""Taking data as users hold them, and lining them up with the model's output."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._api.arguments import require_range
from jaxbound._api.rounding import warn_of_coordinates, warn_of_curves
from jaxbound._core.layout import is_vector, subscript
from jaxbound._core.options import as_array, as_real, is_traced


class Curves(NamedTuple):
    """The observations of `curve_fit`. Each array broadcasts to `batch` + the output's shape."""

    batch: tuple[int, ...]
    ydata: Any
    sigma: Any
    mask: Any


def convert_xdata(xdata: Any, dtype: np.dtype[Any]) -> Any:
    """Floats take the precision of the solve, and integers JAX's default signed type."""

    def convert(path: Any, leaf: Any) -> Any:
        name = "xdata" + jax.tree_util.keystr(path)
        if not (_is_table(leaf) or hasattr(leaf, "__array__") or isinstance(leaf, float | range)):
            return leaf
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        values, missing = _unmask(leaf)
        array = as_array(name, values)
        if array.dtype.kind in "bc":
            return jnp.asarray(array)
        wanted = jax.dtypes.canonicalize_dtype(int) if array.dtype.kind in "iu" else dtype
        if missing is not None:
            # A model that mixes points must not turn what lies under the mask into a result.
            array = np.where(missing, np.nan if wanted.kind == "f" else 0, array)
        if not is_traced(array):
            if wanted.kind == "i":
                require_range(name, np.asarray(array), wanted)
            warn_of_coordinates(name, np.asarray(array), dtype)
        return jnp.asarray(as_real(name, array, wanted))

    return jax.tree.map_with_path(convert, xdata, is_leaf=_is_table)


def check_curves(
    output: tuple[int, ...],
    dtype: np.dtype[Any],
    are_counts: bool,
    xdata: Any,
    ydata: Any,
    sigma: Any,
    mask: Any,
) -> Curves:
    """Check the data, as the user gave them, against the shape of the model's `output`."""
    if are_counts and sigma is not None:
        raise ValueError(
            "sigma cannot be used with loss='poisson', where the model sets the variance"
        )
    (ydata, no_ydata), (sigma, no_sigma), (mask, no_mask) = map(_unmask, (ydata, sigma, mask))
    given = as_array("ydata", ydata)
    ydata = _on_its_device("ydata", given, dtype)
    sigma = None if sigma is None else _on_its_device("sigma", sigma, dtype)
    mask = None if mask is None else as_array("mask", mask)
    if mask is not None and mask.dtype != bool:
        raise TypeError(f"mask must be True for the points to use, but holds {mask.dtype}")
    _require_output_shape(ydata.shape, output, xdata)
    batch = _batch_shape(output, ydata.shape, sigma=sigma, mask=mask)
    for missing in (no_ydata, no_sigma, no_mask, *_missing_points(xdata, output)):
        if missing is not None:
            mask = ~missing if mask is None else _both(mask, ~missing)

    if isinstance(given, np.ndarray) and not is_traced(mask):
        warn_of_curves("ydata", given, True if mask is None else mask, len(output), dtype)
    # In a batch, a bad entry gives its own curve a status and leaves the others alone.
    if are_counts and not batch:
        _refuse_entries("ydata", ydata, np.less, mask, "must not be negative for loss='poisson'")
    if sigma is not None:
        _refuse_covariance(sigma, ydata.shape, output)
        if sigma.ndim <= len(output):
            _refuse_entries("sigma", sigma, np.less_equal, mask, "must be positive")
    return Curves(batch, ydata, sigma, mask)


def _is_table(node: Any) -> bool:
    """Whether `node` is lists or tuples of scalars, nested in the shape of an array."""
    return is_vector(node) or (
        type(node) in (list, tuple)
        and (node == [] or len(node) > 0)
        and all(_is_table(row) and len(row) == len(node[0]) for row in node)
    )


def _unmask(data: Any) -> tuple[Any, Any]:
    """The values of a NumPy masked array, or a list of them, and which are masked, if any."""
    if type(data) in (list, tuple) and any(map(np.ma.isMaskedArray, data)):
        data = np.ma.stack(data)
    if not np.ma.isMaskedArray(data):
        return data, None
    return data.data, data.mask if np.ma.is_masked(data) else None


def _missing_points(xdata: Any, output: tuple[int, ...]) -> list[Any]:
    """For each masked array in `xdata`, the points at which some coordinate is masked."""
    points = []
    for path, leaf in jax.tree.leaves_with_path(xdata, is_leaf=_is_table):
        missing = _unmask(leaf)[1]
        if missing is None:
            continue
        extra = missing.ndim - len(output)
        first, last = missing.shape[: len(output)] == output, missing.shape[extra:] == output
        if first == last and missing.shape != output:
            raise ValueError(
                f"xdata{jax.tree_util.keystr(path)} has masked entries, but its shape "
                f"{missing.shape} does not tell which of the {output} points they belong to; "
                "fill them, and pass mask="
            )
        points.append(missing.any(tuple(range(extra) if last else range(-extra, 0))))
    return points


def _both(one: Any, other: Any) -> Any:
    xp = jnp if is_traced(one) else np
    return xp.logical_and(*xp.broadcast_arrays(one, other))


def _on_its_device(name: str, data: Any, dtype: np.dtype[Any]) -> Any:
    """`as_real`, except that a JAX array, which may be large or sharded, stays where it is."""
    if isinstance(data, jax.Array) and data.dtype.kind in "biuf":
        return data.astype(dtype)
    return as_real(name, data, dtype)


def _require_output_shape(observed: tuple[int, ...], output: tuple[int, ...], xdata: Any) -> None:
    leading = len(observed) - len(output)
    if leading < 0 or observed[leading:] != output:
        raise ValueError(
            f"ydata has shape {observed}, which must end with the model's output shape {output}; "
            "batch axes come first"
        )
    if output or not observed:
        return
    if any(np.shape(x)[:1] == observed[-1:] for x in jax.tree.leaves(xdata, is_leaf=_is_table)):
        raise ValueError(
            f"the model returns a scalar, but ydata has shape {observed}; "
            "return one value for each point of xdata"
        )


def _batch_shape(
    output: tuple[int, ...], observed: tuple[int, ...], **others: Any
) -> tuple[int, ...]:
    """The axes in front of the model's `output` shape, broadcast over ydata and the `others`."""
    shape = observed
    for name, array in others.items():
        if array is None:
            continue
        try:
            joint = np.broadcast_shapes(shape, array.shape)
        except ValueError:
            joint = None
        # A column beside a row would broadcast into a batch that nobody meant.
        whole = array.shape[array.ndim - len(output) :] == output
        if (
            joint is None
            or joint[len(joint) - len(output) :] != output
            or not (whole or joint == shape)
        ):
            raise ValueError(
                f"{name} has shape {array.shape}, which does not fit ydata's {observed}"
            )
        shape = joint
    return shape[: len(shape) - len(output)]


def _refuse_covariance(sigma: Any, observed: tuple[int, ...], output: tuple[int, ...]) -> None:
    """SciPy takes a square sigma as the data's covariance. Here it would make a batch."""
    if is_traced(sigma) or len(output) != 1 or observed != output or sigma.shape != output * 2:
        return
    sigma = np.asarray(sigma)
    if np.allclose(sigma, sigma.T, atol=0) and np.any(sigma != sigma[0]):
        raise ValueError(
            f"sigma has shape {sigma.shape} and looks like a covariance matrix, but must hold "
            "standard deviations; for correlated errors, whiten the model and ydata with its "
            "Cholesky factor"
        )


def _refuse_entries(name: str, array: Any, compare: np.ufunc, mask: Any, rule: str) -> None:
    """Name the first concrete entry in use for which `compare(entry, 0)` holds."""
    if is_traced((array, mask)):
        return
    array = np.asarray(array)
    if not np.any(compare(array, 0)):
        return
    wrong = compare(array, 0) & np.asarray(True if mask is None else mask)
    # Back to the array's own shape, over the axes that the mask has added.
    wrong = wrong.any(tuple(range(wrong.ndim - array.ndim)))
    wrong = wrong.any(tuple(i for i, size in enumerate(array.shape) if size == 1), keepdims=True)
    for index in np.flatnonzero(wrong)[:1]:
        entry, value = subscript(int(index), array.shape), array.flat[index]
        raise ValueError(f"{name}{entry} {rule}, but is {value}; leave the point out with mask=")
