"""From a model, its start and its limits to the estimator of one curve."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxbound._api.least_squares import require_room_for_jacobian
from jaxbound._fitting.estimator import Estimator, Options
from jaxbound._fitting.guess import Curve, guess_by_model, guess_by_user
from jaxbound._fitting.inputs import Inputs
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.ready_model import ReadyModel
from jaxbound._fitting.signature import invoke_whole
from jaxbound._fitting.start import Start, is_guess


@dataclass(frozen=True)
class CurveModel:
    """What all the curves of a call share, but for the noise.

    Attributes:
        are_counts: Whether the prediction must not be negative.
    """

    model: Any
    tied: Mapping[Any, Any]
    constraints: Any
    has_aux: bool
    are_counts: bool
    options: Options
    shared: Any

    def estimator(self, inputs: Inputs, shape: tuple[int, ...], curve: Curve | None) -> Estimator:
        """`curve` is what a guess goes by, and `shape` what a black box is likely to return."""
        start = self._start(inputs, curve)
        parameters = Parameters.check(
            start,
            lower=inputs.lower,
            upper=inputs.upper,
            x_scale=inputs.x_scale,
            constraints=self.constraints,
            fixed=inputs.fixed,
            tied=self.tied,
            calls_host=self.options.calls_host,
            shared=self.shared,
            args=inputs.args,
            l1=inputs.l1,
        )
        estimator = Estimator.check(
            parameters,
            self.options,
            start.spread,
            name="model",
            function=self.model,
            args=(inputs.xdata, *inputs.args),
            has_aux=self.has_aux,
            invoke=invoke_whole if start.spread is None else start.spread.invoke,
            likely_shape=lambda: shape,
        )
        require_room_for_jacobian(estimator.setup, estimator.function)
        return estimator

    def _start(self, inputs: Inputs, curve: Curve | None) -> Start:
        model, xdata, p0 = self.model, inputs.xdata, inputs.p0
        if curve is not None and is_guess(p0):
            # Only a fixed parameter's start has an effect on the solution.
            p0 = guess_by_user(p0, xdata, curve, is_constant=inputs.fixed is None)
        start = Start.for_model(p0, model, xdata, self.tied, inputs.args)
        if not isinstance(model, ReadyModel):
            return start
        guessed = set(model.names) - set(start.values)
        if curve is not None and guessed:
            start = replace(start, values=guess_by_model(model, start.values, xdata, curve))
        return start.with_natural_limits(model, xdata, self.are_counts, self.tied, guessed)

    def output_shape(self, inputs: Inputs, dtype: np.dtype[Any]) -> tuple[int, ...]:
        """A guess needs a curve, but only the model knows how many axes that has. So try each."""
        observed, errors, shapes = inputs.ydata, [], []
        kind = np.result_type(dtype, np.complex64) if observed.dtype.kind == "c" else dtype
        inputs = inputs._replace(lower=None, upper=None, x_scale=None, fixed=None, l1=None)
        if isinstance(self.model, ReadyModel):
            inputs = inputs._replace(p0=dict.fromkeys(self.model.names, np.ones((), dtype)))

        def trace(ydata: Any) -> None:
            curve = Curve(ydata, np.True_, None)
            shapes.append(self.estimator(inputs, (), curve).function.shape)

        for rank in [*range(1, observed.ndim + 1), 0]:
            like = jax.ShapeDtypeStruct(observed.shape[observed.ndim - rank :], kind)
            try:
                jax.eval_shape(trace, like)
            except Exception as error:
                errors.append(error)
            else:
                return shapes[-1]
        raise errors[0]
