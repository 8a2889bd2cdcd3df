"""`check_gradient`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbound._api.arguments import as_tuple
from jaxbound._api.boxed_rows import RowConvention
from jaxbound._api.constraints import NonlinearConstraint, is_nonlinear
from jaxbound._api.setup import require_callable
from jaxbound._api.variables import flatten_box, flatten_start
from jaxbound._black_box.untraced import Floats, can_differentiate, in_float64, on_host
from jaxbound._core.layout import Layout
from jaxbound._core.options import positive
from jaxbound._core.passengers import map_floats
from jaxbound._core.request import Request
from jaxbound._diagnose.slopes import Slopes
from jaxbound._diagnose.table import Tabular
from jaxbound._evaluate.function import Function
from jaxbound._evaluate.outputs import Convention

_MOST_ROWS = 30


@dataclass(frozen=True, repr=False, eq=False)
class GradientCheck(Tabular):
    """What `check_gradient` found. It prints as a table.

    Attributes:
        suspect: The flat indices of the components that are wrong.
        supplied: The gradient that was checked, flat; of a constraint, row after row.
        reference: What it was compared with.
        source: That of the reference: `"autodiff"` or `"central-difference"`.
    """

    suspect: list[int]
    supplied: Floats
    reference: Floats
    source: str
    _layout: Layout = field(kw_only=True)

    @property
    def ok(self) -> bool:
        """Whether no component is suspect."""
        return not self.suspect

    def __bool__(self) -> bool:
        return self.ok

    def _table(self) -> tuple[str, list[list[str]]]:
        size, wrong = self.supplied.size, set(self.suspect)
        shown = range(size) if size <= _MOST_ROWS else (self.suspect or range(size))[:_MOST_ROWS]
        rows = [["index", "variable", "supplied", self.source, "verdict"]]
        for i in shown:
            supplied, reference = float(self.supplied[i]), float(self.reference[i])
            verdict = _diagnose(supplied, reference) if i in wrong else "ok"
            row, column = divmod(i, self._layout.size)
            name = f"row {row}, " * (size > self._layout.size) + "x" + self._layout.entry(column)
            rows.append([str(i), name, f"{supplied:.9g}", f"{reference:.9g}", verdict])
        caption = f"{len(wrong)} of {size} components disagree with {self.source}"
        if self.ok:
            caption = f"All {size} components agree with {self.source}"
        elif len(wrong) > 1 and (factor := self._common_factor()) is not None:
            cause = "a flipped sign" if np.isclose(factor, -1) else f"a factor of {factor:.6g}"
            caption += f", all by {cause}"
        return caption + (f" ({len(shown)} shown)." if len(shown) < size else "."), rows

    def _common_factor(self) -> float | None:
        with np.errstate(all="ignore"):
            factors = self.supplied[self.suspect] / self.reference[self.suspect]
        is_common = np.all(np.isfinite(factors)) and np.allclose(factors, factors[0], 1e-4, 0)
        return float(factors[0]) if is_common and factors[0] != 0 else None


def check_gradient(
    fun: Callable[..., Any] | NonlinearConstraint,
    grad: Callable[..., Any] | bool,
    x: Any,
    args: Any = (),
    *,
    lower: Any = None,
    upper: Any = None,
    rtol: float | None = None,
) -> GradientCheck:
    """Compare a hand-written gradient with autodiff, or with differences if JAX cannot trace `fun`.

    Choose an `x` whose entries are nonzero and distinct, so that no wrong term happens to vanish.

    Args:
        fun: The objective `fun(x, *args)`, in JAX or NumPy; or a `NonlinearConstraint`.
        grad: Its gradient `grad(x, *args)`, or `True` if `fun` returns both. For a constraint,
            its Jacobian.
        x: Where to compare them; any pytree. The work is done in float64.
        args: Further arguments of both.
        lower: Bounds that no evaluation may cross, as for `minimize`.
        upper: Likewise.
        rtol: The relative difference allowed in each component, beyond the reference's own error.
            By default 1e-6, or 1e-3 if `x` or what the functions return is float32.
    """
    constraint: Any = fun
    is_scalar = not is_nonlinear(constraint)
    fun = fun if is_scalar else constraint.fun
    require_callable("fun", fun)
    if grad is not True:
        require_callable("grad", grad)
    return _check(fun, grad, x, as_tuple(args), lower, upper, rtol, is_scalar)


@in_float64
def _check(
    fun: Any,
    grad: Any,
    x: Any,
    args: tuple[Any, ...],
    lower: Any,
    upper: Any,
    rtol: Any,
    is_scalar: bool,
) -> GradientCheck:
    layout, point = flatten_start("x", x)
    dtypes = {layout.dtype}
    layout, point = replace(layout, dtype=np.dtype(float)), np.array(point, float)
    lower, upper = flatten_box(layout, "x", point, lower, upper)
    point = np.clip(point, lower, upper)

    def apply(function: Any, variables: Any) -> Any:
        returned = on_host(lambda v: function(v, *args))(map_floats(np.array, variables))
        dtypes.update(getattr(leaf, "dtype", layout.dtype) for leaf in jax.tree.leaves(returned))
        return returned

    both = (Convention if is_scalar else RowConvention)("fun", layout, grad, False, is_scalar)
    alone = both if grad is True else replace(both, derivative=None)
    supplied = np.array(both.call(fun, apply, point)[1][1]).T.ravel()
    eps = float(np.finfo(np.float32 if np.dtype(np.float32) in dtypes else np.float64).eps)

    def traced(x: Any) -> Any:
        return alone.call(fun, lambda function, variables: function(variables, *args), x)

    if can_differentiate(lambda x: traced(x)[0], point):
        source, (reference, error) = "autodiff", _by_autodiff(traced, point, lower, upper, eps)
    else:
        # A function that rounds to float32 needs that precision's steps.
        dtype = np.float32 if eps > 1e-10 else np.float64
        slopes = Slopes(
            lambda x: alone.call(fun, apply, np.clip(x.astype(float), lower, upper))[0],
            *(np.asarray(vector).astype(dtype) for vector in (point, lower, upper)),
        )
        source, reference = "central-difference", slopes.jacobian.ravel()
        error = slopes.error().ravel()
    rtol = positive("rtol", (1e-3 if eps > 1e-10 else 1e-6) if rtol is None else rtol, float)
    with np.errstate(invalid="ignore"):
        close = np.abs(supplied - reference) <= rtol * np.abs(reference) + error
    agrees = (close & np.isfinite(reference)) | (supplied == reference)
    suspect = np.flatnonzero(~agrees).tolist()
    return GradientCheck(suspect, supplied, reference.astype(float), source, _layout=layout)


def _by_autodiff(
    traced: Callable[[Any], Any], x: Floats, lower: Floats, upper: Floats, eps: float
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The gradient, and how far rounding may move it: near a minimum it is all cancellation."""
    function = Function.trace(traced, x, None)
    gradient = jax.jit(lambda x: function.with_jacobian(Request(x)).columns)
    size = np.where(x == 0, 1, np.abs(x))
    nudges = 100 * eps * size * np.random.default_rng(0).uniform(-1, 1, (3, x.size))
    points = [x, *np.clip(x + nudges, lower, upper)]
    reference, *nearby = (np.asarray(gradient(point)).T.ravel() for point in points)
    with np.errstate(invalid="ignore"):
        return reference, np.nan_to_num(np.max(np.abs(np.array(nearby) - reference), axis=0))


def _diagnose(supplied: float, reference: float) -> str:
    if not np.isfinite(reference):
        return "UNCHECKED: the function has no finite slope here"
    if not np.isfinite(supplied):
        return "WRONG: not finite"
    if supplied == 0 or reference == 0:
        return "WRONG: missing" if supplied == 0 else "WRONG: should be zero"
    factor = supplied / reference
    if np.isclose(factor, -1, rtol=1e-4):
        return "WRONG: flipped sign"
    for multiple in (factor, 1 / factor):
        if round(multiple) not in (0, 1) and abs(multiple - round(multiple)) < 1e-4:
            return f"WRONG: a factor of {factor:.6g}"
    return f"WRONG: off by {supplied - reference:.3g}, a ratio of {factor:.6g}"
