"""Fitting a curve or a batch of them, once the inputs are plain arrays."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._api.setup import prepare_args
from jaxbound._api.variables import working_dtype
from jaxbound._core.result import Fit, Result
from jaxbound._engines.per_device import on_mesh_of
from jaxbound._evaluate.residuals import ResidualObjective
from jaxbound._fitting.ambiguity import question_args, question_batch_axes
from jaxbound._fitting.curve_model import CurveModel
from jaxbound._fitting.data import Curves, check_curves, convert_xdata, read_ydata
from jaxbound._fitting.estimator import Estimator
from jaxbound._fitting.guess import Curve
from jaxbound._fitting.inputs import OF_MODEL, Inputs
from jaxbound._fitting.level import Level
from jaxbound._fitting.noise import Noise
from jaxbound._fitting.per_curve import PerCurve, is_marked, map_batch, marked_in
from jaxbound._fitting.present import Statistics
from jaxbound._fitting.shared.gathering import gather
from jaxbound._fitting.shared.global_fit import fit_globally
from jaxbound._fitting.start import needs_guess


class _Checked(NamedTuple):
    """A call that is ready to be mapped over its batch.

    Attributes:
        common: The estimator, unless each curve has its own.
    """

    inputs: Inputs
    curves: Curves
    noise: Noise
    common: Estimator | None


@dataclass(frozen=True)
class CurveFitter:
    """The arguments of `curve_fit` that all curves share. Call it with the others."""

    model: CurveModel
    loss: Any
    loss_scale: Any
    absolute_sigma: bool
    level: Level | None
    warm_start: Result | None

    def __call__(self, inputs: Inputs, batch_ndim: int | None) -> Fit:
        given = inputs._replace(ydata=read_ydata(inputs.ydata))
        with on_mesh_of(given.ydata) if isinstance(given.ydata, jax.Array) else nullcontext():
            return self._fit(given, batch_ndim)

    def _fit(self, given: Inputs, batch_ndim: int | None) -> Fit:
        with self._suggesting_per_curve(given):
            inputs, curves, noise, common = self._check(given, batch_ndim)
        if common is not None and common.setup.layout.size > math.prod(common.function.shape):
            self._question(given, "")
        if batch_ndim is None:
            question_args(given.args, given.ydata.shape, curves.batch)
        is_absolute = bool(self.absolute_sigma or noise.likelihood)
        statistics = Statistics(is_absolute, not callable(self.loss), curves.is_complex)

        def prepare(inputs: Inputs) -> tuple[Estimator, ResidualObjective, Any]:
            with self._suggesting_per_curve(given):
                estimator = common or self._own_estimator(inputs, curves.is_complex)
            return estimator, *noise.objective(estimator.function, inputs, curves.is_complex)

        if self.model.shared is not None and (gathered := gather(prepare, curves.batch, inputs)):
            return fit_globally(gathered, curves.batch, statistics, self.level)

        def fit_one(own: tuple[Inputs, Result | None]) -> Fit:
            inputs, warm_start = own
            estimator, objective, valid = prepare(inputs)
            return estimator.fit(objective, statistics, self.level, warm_start, valid, inputs.where)

        warm_start = marked_if_batched(self.warm_start, curves.batch)
        return map_batch(fit_one, curves.batch, (inputs, warm_start))

    def _check(self, inputs: Inputs, batch_ndim: int | None) -> _Checked:
        ydata, has_marks = inputs.ydata, bool(marked_in(inputs))
        is_guessed = needs_guess(inputs.p0, self.model.model)
        if batch_ndim is None and (has_marks or (is_guessed and self.model.options.is_black_box)):
            batch_ndim = max(ydata.ndim - 1, 0)
        if batch_ndim is not None:
            inputs = inputs.with_marks_checked(ydata.shape, batch_ndim)
        dtype = working_dtype("p0", _precision_of(ydata) if is_guessed else inputs.p0)
        noise = Noise.check(self.loss, self.loss_scale, dtype, inputs.sigma, inputs.covariance)
        xdata, common = inputs.xdata, None
        args = prepare_args(self.model.model, inputs.args)
        inputs = inputs._replace(xdata=convert_xdata(xdata, dtype, batch_ndim), args=args)

        output = curve = ydata.shape[batch_ndim:] + (2,) * (ydata.dtype.kind == "c")
        if not (is_guessed or marked_in([getattr(inputs, name) for name in OF_MODEL])):
            common = self.model.estimator(inputs, curve, None)
            output, inputs = common.function.shape, inputs._replace(**dict.fromkeys(OF_MODEL))
            if batch_ndim is not None:
                _require_curve_shape(output, curve)
        elif batch_ndim is None:
            output = self.model.output_shape(inputs, dtype)

        sigma, mask = (_unmarked(one, ydata.ndim) for one in (inputs.sigma, inputs.mask))
        where = _unmarked(inputs.where, 0)
        curves = check_curves(output, dtype, noise, xdata, ydata, sigma, mask, where)
        if has_marks and len(curves.batch) != batch_ndim:
            raise ValueError("with per_curve, sigma and mask must not have more axes than ydata")
        arrays = {
            name: _marked(getattr(curves, name), len(curves.batch), len(output))
            for name in ("ydata", "sigma", "mask", "where")
        }
        return _Checked(inputs._replace(**arrays), curves, noise, common)

    def _own_estimator(self, inputs: Inputs, is_complex: bool) -> Estimator:
        shape = np.shape(inputs.ydata)
        estimator = self.model.estimator(inputs, shape, Curve.of(inputs, is_complex))
        _require_curve_shape(estimator.function.shape, shape)
        return estimator

    @contextmanager
    def _suggesting_per_curve(self, inputs: Inputs) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._question(inputs, f" As they stand: {error}")
            raise

    def _question(self, inputs: Inputs, symptom: str) -> None:
        if not self.model.options.is_black_box:  # Trying it out could take hours.
            question_batch_axes(self, inputs, symptom)


def _precision_of(ydata: Any) -> Any:
    """What stands for a start that is yet to be guessed, in choosing the precision."""
    number = np.zeros((), ydata.dtype).real
    return number if number.dtype in (np.float32, np.float64) else 0.0


def _unmarked(given: Any, ndim: int) -> Any:
    """The axes of a marked array are the first of `ydata`, where NumPy would take the last."""
    if not is_marked(given):
        return given
    return given.value[(..., *[None] * (ndim - given.value.ndim))]


def _marked(array: Any, batch_ndim: int, rank: int) -> Any:
    """An array that broadcasts against `ydata`, with all the batch axes if it has any."""
    if array is None or not batch_ndim:
        return array
    array = jnp.asarray(array)  # Each program that reads a NumPy array would copy it again.
    if array.ndim <= rank:
        return array
    missing = batch_ndim + rank - array.ndim
    return PerCurve(array[(None,) * missing] if missing else array)


def marked_if_batched(warm_start: Any, batch: tuple[int, ...]) -> Any:
    shape = np.shape(warm_start.status) if isinstance(warm_start, Result) and batch else ()
    if shape not in ((), batch):
        raise ValueError(f"warm_start has batch shape {shape}, but the data have {batch}")
    return jax.tree.map(PerCurve, warm_start) if shape else warm_start


def _require_curve_shape(output: tuple[int, ...], curve: tuple[int, ...]) -> None:
    if output != curve:
        raise ValueError(
            f"the model returns shape {output}, but a curve of ydata has shape {curve}. Say with "
            "batch_ndim= how many axes are the batch's, and mark what has them with per_curve"
        )
