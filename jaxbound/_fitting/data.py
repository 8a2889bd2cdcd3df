"""Taking data as users hold them, and lining them up with the model's output."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._api.arguments import require_range
from jaxbound._api.rounding import warn_of_coordinates, warn_of_curves
from jaxbound._core.layout import is_table, subscript
from jaxbound._core.options import TIMES, as_array, as_real, in_parts, is_traced, library_for
from jaxbound._fitting.ambiguity import question_mask, question_sigma
from jaxbound._fitting.noise import Noise
from jaxbound._fitting.per_curve import PerCurve, is_marked

# The leaves of `xdata`, beside arrays, that are converted or refused.
_CONVERTED = float, range, *TIMES


class Curves(NamedTuple):
    """The observations of `curve_fit`. Each array broadcasts to `batch` + the output's shape.

    Attributes:
        where: The curves to fit. Its axes of length 1 in place of the output's make it do so too.
        is_complex: Whether the last axis holds real and imaginary parts.
    """

    batch: tuple[int, ...]
    ydata: Any
    sigma: Any
    mask: Any
    where: Any
    is_complex: bool


def convert_xdata(xdata: Any, dtype: np.dtype[Any], batch_ndim: int | None = None) -> Any:
    """Floats take the precision of the solve, and integers JAX's default signed type."""

    def convert(path: Any, leaf: Any, leading: int = 0) -> Any:
        name = "xdata" + jax.tree_util.keystr(path)
        if is_marked(leaf):
            return PerCurve(convert(path, leaf.value, batch_ndim or 0))
        if not (is_table(leaf) or hasattr(leaf, "__array__") or isinstance(leaf, _CONVERTED)):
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
            warn_of_coordinates(name, np.asarray(array), dtype, leading)
        return jnp.asarray(as_real(name, array, wanted))

    return jax.tree.map_with_path(convert, xdata, is_leaf=_is_one_array)


def read_ydata(ydata: Any) -> Any:
    """As an array of numbers, which keeps its mask."""
    if is_marked(ydata):
        raise TypeError("ydata needs no per_curve: its leading axes are always the batch's")
    values, missing = _unmask(ydata)
    values = as_array("ydata", values)
    return values if missing is None else np.ma.masked_array(values, missing)


def check_curves(
    output: tuple[int, ...],
    dtype: np.dtype[Any],
    noise: Noise,
    xdata: Any,
    ydata: Any,
    sigma: Any,
    mask: Any,
    where: Any,
) -> Curves:
    """Check the data, as the user gave them, against the shape of the model's `output`."""
    (ydata, no_ydata), (sigma, no_sigma), (mask, no_mask) = map(_unmask, (ydata, sigma, mask))
    given = as_array("ydata", ydata)
    is_complex = given.dtype.kind == "c"
    output = _shape_of_points(output, given, noise.likelihood)
    ydata = _on_its_device("ydata", given, dtype, is_complex)
    sigma = None if sigma is None else _on_its_device("sigma", sigma, dtype, is_complex)
    mask = _flags("mask", mask, "points to use")
    _require_output_shape(ydata.shape, output, xdata)
    question_mask(mask, ydata.shape, output)
    batch = _batch_shape(output, ydata.shape, sigma=sigma, mask=mask)
    where = _chosen_curves(where, batch, len(output))
    for missing in (no_ydata, no_sigma, no_mask, *_missing_points(xdata, output, len(batch))):
        if missing is not None:
            mask = ~missing if mask is None else _both(mask, ~missing)

    if isinstance(given, np.ndarray) and not is_traced((mask, where)):
        used = [np.asarray(flags) for flags in (mask, where) if flags is not None]
        warn_of_curves("ydata", given.real, used, len(output), dtype)
    # In a batch, a bad entry gives its own curve a status and leaves the others alone.
    if not noise.may_be_negative and not batch and where is None:
        rule = f"must not be negative for {noise.likelihood}"
        _refuse_entries("ydata", ydata, np.less, mask, rule)
    if sigma is not None:
        question_sigma(sigma, ydata.shape, output)
        if sigma.ndim <= len(output) and (batch or where is None):
            _refuse_entries("sigma", sigma.real, np.less_equal, mask, "must be positive")
    if is_complex:
        ydata, sigma, mask, where = map(_with_axis_of_parts, (ydata, sigma, mask, where))
    return Curves(batch, ydata, sigma, mask, where, is_complex)


def _shape_of_points(
    output: tuple[int, ...], ydata: Any, likelihood: str | None
) -> tuple[int, ...]:
    """The shape of the model's output, less the axis that a complex one has for its parts."""
    if ydata.dtype.kind != "c":
        return output
    if likelihood:
        raise TypeError(f"ydata must be real for {likelihood}, but is complex")
    if len(output) < 2 or output[-1] != 2:
        raise TypeError(
            "ydata is complex, but the model returns real numbers; fit ydata.real or abs(ydata)"
        )
    return output[:-1]


def _with_axis_of_parts(array: Any) -> Any:
    if array is None:
        return None
    return in_parts(array) if array.dtype.kind == "c" else array[..., None]


def _flags(name: str, flags: Any, meaning: str) -> Any:
    flags = None if flags is None else as_array(name, flags)
    if flags is not None and flags.dtype != bool:
        raise TypeError(f"{name} must be True for the {meaning}, but holds {flags.dtype}")
    return flags


def _chosen_curves(where: Any, batch: tuple[int, ...], rank: int) -> Any:
    where = _flags(
        "where",
        np.ma.filled(where, False) if np.ma.isMaskedArray(where) else where,
        "curves to fit",
    )
    if where is None:
        return None
    pairs = zip(reversed(where.shape), reversed(batch), strict=False)
    if where.ndim not in (0, len(batch)) or any(own not in (1, whole) for own, whole in pairs):
        raise ValueError(
            f"where has shape {where.shape}, but must have an entry for each curve, of which there "
            f"are {batch}; to leave points out, use mask="
        )
    return where.reshape(where.shape + (1,) * rank)


def _is_one_array(node: Any) -> bool:
    return is_table(node) or is_marked(node)


def _unmask(data: Any) -> tuple[Any, Any]:
    """The values of a NumPy masked array, or a list of them, and which are masked, if any."""
    if type(data) in (list, tuple) and any(map(np.ma.isMaskedArray, data)):
        data = np.ma.stack(data)
    if not np.ma.isMaskedArray(data):
        return data, None
    return data.data, data.mask if np.ma.is_masked(data) else None


def _missing_points(xdata: Any, output: tuple[int, ...], batch_ndim: int) -> list[Any]:
    """For each masked array in `xdata`, the points at which some coordinate is masked."""
    points = []
    for path, leaf in jax.tree.leaves_with_path(xdata, is_leaf=_is_one_array):
        missing = _unmask(leaf.value if is_marked(leaf) else leaf)[1]
        if missing is None:
            continue
        leading = batch_ndim if is_marked(leaf) else 0
        shape = missing.shape[leading:]
        extra = len(shape) - len(output)
        first, last = shape[: len(output)] == output, shape[extra:] == output
        if first == last and shape != output:
            raise ValueError(
                f"xdata{jax.tree_util.keystr(path)} has masked entries, but its shape "
                f"{missing.shape} does not tell which of the {output} points they belong to; "
                "fill them, and pass mask="
            )
        points.append(
            missing.any(tuple(range(leading, leading + extra) if last else range(-extra, 0)))
        )
    return points


def _both(one: Any, other: Any) -> Any:
    xp = library_for(one)
    return xp.logical_and(*xp.broadcast_arrays(one, other))


def _on_its_device(name: str, data: Any, dtype: np.dtype[Any], may_be_complex: bool) -> Any:
    """`as_real`, except that a JAX array, which may be large or sharded, stays where it is."""
    data = as_array(name, data)
    if may_be_complex and data.dtype.kind == "c":
        return data.astype(np.result_type(dtype, np.complex64))
    if isinstance(data, jax.Array) and data.dtype.kind in "biuf":
        return data.astype(dtype)
    return as_real(name, data, dtype)


def _require_output_shape(observed: tuple[int, ...], output: tuple[int, ...], xdata: Any) -> None:
    leading = len(observed) - len(output)
    if leading < 0 or observed[leading:] != output:
        if len(output) > 1 and (*observed, 2)[-len(output) :] == output:
            raise TypeError(
                f"ydata of shape {observed} is real, but the model returns complex numbers or "
                "pairs; pass complex ydata, or return the real part or the modulus"
            )
        raise ValueError(
            f"ydata has shape {observed}, which must end with the model's output shape {output}; "
            "batch axes come first"
        )
    if output or not observed:
        return
    if any(np.shape(x)[:1] == observed[-1:] for x in jax.tree.leaves(xdata, is_leaf=is_table)):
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
            is_of_curves = name == "mask" and array.shape == observed[: -len(output) or None]
            raise ValueError(
                f"{name} has shape {array.shape}, which does not fit ydata's {observed}"
                + "; to choose curves, use where=" * is_of_curves
            )
        shape = joint
    return shape[: len(shape) - len(output)]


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
