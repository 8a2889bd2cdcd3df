"""Fitting a curve or a batch of them, once the inputs are plain arrays."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbound._api.least_squares import require_room_for_jacobian
from jaxbound._api.variables import working_dtype
from jaxbound._core.layout import is_table
from jaxbound._core.options import as_array
from jaxbound._core.result import Fit, Result
from jaxbound._fitting import guess
from jaxbound._fitting.data import Curves, check_curves, convert_xdata
from jaxbound._fitting.estimator import Estimator, Options
from jaxbound._fitting.intervals import Level
from jaxbound._fitting.noise import Noise, check_covariance
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.per_curve import (
    PerCurve,
    is_marked,
    map_batch,
    map_marked,
    marked_in,
    marking_arrays,
)
from jaxbound._fitting.present import Statistics
from jaxbound._fitting.ready_model import ReadyModel
from jaxbound._fitting.signature import invoke_whole
from jaxbound._fitting.start import Start, is_guess, needs_guess

# The inputs that say what is fitted, and those that have an entry for each point.
OF_MODEL, OF_POINTS = ("xdata", "p0", "lower", "upper", "x_scale", "fixed"), ("sigma", "mask")


class Inputs(NamedTuple):
    """The arguments of `curve_fit` that may differ from curve to curve."""

    xdata: Any
    ydata: Any
    p0: Any
    lower: Any
    upper: Any
    x_scale: Any
    fixed: Any
    sigma: Any
    covariance: Any
    mask: Any
    where: Any


@dataclass(frozen=True)
class CurveFitter:
    """The other arguments."""

    model: Any
    tied: Mapping[Any, Any]
    constraints: Any
    loss: Any
    loss_scale: Any
    absolute_sigma: bool
    has_aux: bool
    level: Level | None
    warm_start: Result | None
    options: Options

    def __call__(self, inputs: Inputs, batch_ndim: int | None) -> Fit:
        observed = as_array("ydata", _data_of(inputs.ydata))
        if batch_ndim is None and marked_in(inputs):
            batch_ndim = max(observed.ndim - 1, 0)
        if batch_ndim is not None:
            inputs = with_marks_checked(inputs, observed.shape, batch_ndim)
        try:
            shared, noise, curves, inputs = self._check(inputs, observed, batch_ndim)
        except Exception as error:
            self._question_batch_axes(inputs, observed, f" As they are: {error}")
            raise
        if shared is not None and shared.setup.layout.size > math.prod(shared.function.shape):
            self._question_batch_axes(inputs, observed, "")
        batch, is_complex = curves.batch, curves.is_complex
        statistics = Statistics(bool(self.absolute_sigma or noise.likelihood), is_complex)

        def fit_one(own: tuple[Inputs, Result | None]) -> Fit:
            inputs, warm_start = own
            estimator = shared or self._for_curve(inputs, curves)
            curve = inputs.ydata, inputs.sigma, inputs.mask, inputs.where
            covariance = inputs.covariance
            if covariance is not None:
                points = estimator.function.shape[: -1 if is_complex else None]
                used = inputs.mask if inputs.mask is None or not is_complex else inputs.mask[..., 0]
                used = None if used is None else jnp.broadcast_to(used, points)
                covariance = check_covariance(covariance, math.prod(points), used)
            objective, valid = noise.objective(estimator.function, is_complex, covariance, *curve)
            return estimator.fit(objective, statistics, self.level, warm_start, valid, inputs.where)

        if shared is not None:
            inputs = inputs._replace(**dict.fromkeys(OF_MODEL))
        return map_batch(fit_one, batch, (inputs, _marked_if_batched(self.warm_start, batch)))

    def _check(
        self, inputs: Inputs, observed: Any, batch_ndim: int | None
    ) -> tuple[Estimator | None, Noise, Curves, Inputs]:
        """With the estimator, if all curves share it, and the inputs as the solve takes them."""
        is_guessed, given_xdata = needs_guess(inputs.p0, self.model), inputs.xdata
        start = map_marked(lambda _, array: array, "p0", inputs.p0)
        dtype = working_dtype("p0", _precision_of(observed) if is_guessed else start)
        noise = Noise.check(self.loss, self.loss_scale, dtype, inputs.sigma, inputs.covariance)
        inputs = inputs._replace(xdata=convert_xdata(given_xdata, dtype, batch_ndim))
        shared, shape = None, in_parts_shape(observed)
        if not (is_guessed or marked_in([getattr(inputs, name) for name in OF_MODEL])):
            shared = self._estimator(inputs, inputs.p0, shape[batch_ndim:])
            output = shared.function.shape
            if batch_ndim is not None:
                _require_curve_shape(output, shape[batch_ndim:])
        elif batch_ndim is not None or self.options.is_black_box:
            output = shape[max(observed.ndim - 1, 0) if batch_ndim is None else batch_ndim :]
        else:
            output = self._output_from_guess(inputs, observed, dtype)
        points = [_unmarked(getattr(inputs, name), observed.ndim) for name in OF_POINTS]
        where = _unmarked(inputs.where, 0)
        curves = check_curves(output, dtype, noise, given_xdata, inputs.ydata, *points, where)

        def marked(array: Any) -> Any:
            if array is None or not curves.batch:
                return array
            # Each program that reads a NumPy array would copy it again.
            array, missing = jnp.asarray(array), len(curves.batch) + len(output) - array.ndim
            if missing >= len(curves.batch):
                return array
            return PerCurve(array[(None,) * missing] if missing else array)

        own = {name: marked(getattr(curves, name)) for name in ("ydata", "where", *OF_POINTS)}
        return shared, noise, curves, inputs._replace(**own)

    def _for_curve(self, inputs: Inputs, curves: Curves) -> Estimator:
        """The estimator of one curve, which has its own start, bounds or `xdata`."""
        p0, ydata, sigma, used = inputs.p0, inputs.ydata, inputs.sigma, inputs.mask
        shape = jnp.shape(ydata)
        if sigma is not None:
            used = (sigma != np.inf) & (True if used is None else used)
        if curves.is_complex:
            ydata = lax.complex(ydata[..., 0], ydata[..., 1])
            used = None if used is None else used[..., 0]
        estimator = self._estimator(inputs, p0, shape, (jnp.asarray(ydata), used, inputs.where))
        _require_curve_shape(estimator.function.shape, shape)
        return estimator

    def _estimator(
        self, inputs: Inputs, p0: Any, shape: tuple[int, ...], curve: Any = None
    ) -> Estimator:
        """`curve` is what a guess goes by, and `shape` what a black box is likely to return."""
        start = self._start(inputs, p0, curve)
        parameters = Parameters.check(
            start,
            lower=inputs.lower,
            upper=inputs.upper,
            x_scale=inputs.x_scale,
            constraints=self.constraints,
            fixed=inputs.fixed,
            tied=self.tied,
            calls_host=self.options.calls_host,
        )
        estimator = Estimator.check(
            parameters,
            self.options,
            start.spread,
            *("model", self.model, (inputs.xdata,)),
            has_aux=self.has_aux,
            invoke=invoke_whole if start.spread is None else start.spread.invoke,
            likely_shape=lambda: shape,
        )
        require_room_for_jacobian(estimator.setup, estimator.function)
        return estimator

    def _start(self, inputs: Inputs, p0: Any, curve: Any) -> Start:
        model, xdata = self.model, inputs.xdata

        def guessed(rule: guess.Guess) -> Any:
            values = guess.guessed(rule, xdata, *curve)
            # Only a fixed parameter's start has an effect on the solution.
            return lax.stop_gradient(values) if inputs.fixed is None else values

        start = Start.for_model(
            guessed(guess.by_user(p0)) if is_guess(p0) else p0, model, xdata, self.tied
        )
        if not isinstance(model, ReadyModel):
            return start
        given = start.values
        if len(given) < len(model.names):
            values = guessed(guess.by_model(model, given))
            given = {name: jnp.asarray(one, values[name].dtype) for name, one in given.items()}
            start = replace(start, values=values | given)
        return start.with_natural_limits(model, xdata, set(model.names) - set(given))

    def _output_from_guess(
        self, inputs: Inputs, observed: Any, dtype: np.dtype[Any]
    ) -> tuple[int, ...]:
        """The guess needs a curve, and only the model knows how many axes that has."""
        kind = np.result_type(dtype, np.complex64) if observed.dtype.kind == "c" else dtype
        p0, errors, shapes = inputs.p0, [], []
        if isinstance(self.model, ReadyModel):
            p0 = dict.fromkeys(self.model.names, np.ones((), dtype))
        unlimited = inputs._replace(lower=None, upper=None, fixed=None)

        def trace(curve: Any) -> None:
            shapes.append(self._estimator(unlimited, p0, (), (curve, None, None)).function.shape)

        for rank in [*range(1, observed.ndim + 1), 0]:
            try:
                jax.eval_shape(
                    trace, jax.ShapeDtypeStruct(observed.shape[observed.ndim - rank :], kind)
                )
            except Exception as error:
                errors.append(error)
            else:
                return shapes[-1]
        raise errors[0]

    def _question_batch_axes(self, inputs: Inputs, observed: Any, symptom: str) -> None:
        """Raise if the call would work with `per_curve` on the arrays that begin as `ydata` does."""
        if self.options.is_black_box or marked_in(inputs):
            return
        for batch_ndim in range(observed.ndim - 1, 0, -1):
            batch, suspects = observed.shape[:batch_ndim], []
            for names in (OF_MODEL[1:], OF_MODEL):
                marks = {name: _marking_batches(getattr(inputs, name), batch) for name in names}
                suspects = [name for name in names if marked_in(marks[name])]
                try:
                    if not suspects:
                        continue
                    jax.eval_shape(partial(self, inputs._replace(**marks), batch_ndim))
                except Exception:  # Then that is not the cause.
                    continue
                raise ValueError(
                    f"{' and '.join(suspects)} would be shared by all curves, but arrays there have "
                    f"the batch axes of ydata, {batch}. To give each curve its own, wrap them in "
                    f"jb.per_curve(...){f' and pass batch_ndim={batch_ndim}' * (batch_ndim < observed.ndim - 1)}.{symptom}"
                )


def with_marks_checked(inputs: Inputs, observed: tuple[int, ...], batch_ndim: Any) -> Inputs:
    """With a mark on each single array that has an entry for each curve."""
    if isinstance(batch_ndim, bool) or not isinstance(batch_ndim, int | np.integer):
        raise TypeError(f"batch_ndim must be a number of axes, but is {batch_ndim!r}")
    if not 0 <= batch_ndim <= len(observed):
        raise ValueError(f"batch_ndim is {batch_ndim}, but ydata has shape {observed}")
    checked = {}
    for name, tree in inputs._asdict().items():
        if name in OF_MODEL[1:] and is_marked(tree) and hasattr(tree.value, "columns"):
            tree = PerCurve(dict(tree.value))  # A table has a column for each parameter.
        checked[name] = marking_arrays(
            name, tree, observed[:batch_ndim], name in ("xdata", *OF_POINTS)
        )
    return Inputs(**checked)


def in_parts_shape(observed: Any) -> tuple[int, ...]:
    return observed.shape + (2,) * (observed.dtype.kind == "c")


def _data_of(ydata: Any) -> Any:
    if is_marked(ydata):
        raise TypeError("ydata needs no per_curve: its leading axes are always the batch's")
    return jax.tree.map(lambda part: part.data if np.ma.isMaskedArray(part) else part, ydata)


def _precision_of(observed: Any) -> Any:
    """What stands for the start in choosing the precision, if that is to be guessed."""
    kind = np.zeros((), observed.dtype).real
    return kind if kind.dtype in (np.float32, np.float64) else 0.0


def _unmarked(given: Any, ndim: int) -> Any:
    """The axes of a marked array are the first of `ydata`, where NumPy would take the last."""
    if not is_marked(given):
        return given
    return given.value[(..., *[None] * (ndim - given.value.ndim))]


def _marking_batches(tree: Any, batch: tuple[int, ...]) -> Any:
    def mark(leaf: Any) -> Any:
        is_array = is_table(leaf) or hasattr(leaf, "shape")
        return PerCurve(leaf) if is_array and np.shape(leaf)[: len(batch)] == batch else leaf

    return jax.tree.map(mark, tree, is_leaf=is_table)


def _marked_if_batched(warm_start: Any, batch: tuple[int, ...]) -> Any:
    shape = np.shape(warm_start.status) if isinstance(warm_start, Result) and batch else ()
    if shape not in ((), batch):
        raise ValueError(f"warm_start has batch shape {shape}, but the data have {batch}")
    return jax.tree.map(PerCurve, warm_start) if shape else warm_start


def _require_curve_shape(output: tuple[int, ...], curve: tuple[int, ...]) -> None:
    if output != curve:
        raise ValueError(
            f"the model returns shape {output}, but a curve of ydata has shape {curve}. Say how many "
            "of ydata's axes are the batch's with batch_ndim=, and mark what has them with per_curve"
        )
