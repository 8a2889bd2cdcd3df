"""A user's function of the flat variables, and each way of getting its derivatives."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._core.program import Program, trace
from jaxbound._core.request import Request
from jaxbound._core.stencil import Stencil
from jaxbound._core.varying import is_inside_shard_map
from jaxbound._evaluate.autodiff import (
    Call,
    Outputs,
    by_autodiff,
    can_share,
    each_variable,
    may_lack_a_mode,
    only_mode,
)
from jaxbound._evaluate.empty_weights import with_empty_weights
from jaxbound._evaluate.extrapolation import Reach
from jaxbound._evaluate.form import Form, Source
from jaxbound._evaluate.in_advance import with_callbacks_in_advance
from jaxbound._evaluate.integers import without_wrapping
from jaxbound._evaluate.limits import with_limits
from jaxbound._evaluate.ruled import Ruled

_UNTRACEABLE = (
    "JAX cannot trace {}. Write it with jax.numpy in place of NumPy and math, and with "
    "jnp.where in place of if; or wrap it in jaxbound.black_box, which is far slower."
)


@dataclass(frozen=True)
class Function:
    """A function that was traced once, or a black box.

    Attributes:
        call: Returns `(output, (aux, supplied columns))`. `None` for a black box.
        shape: That of the output.
        can_pull_back: Whether the gradient of a sum can be had without the Jacobian.
        autodiff: The outputs with their Jacobian, unless that is supplied.
        ruled: For points like the given one, if JAX may lack a mode or a second derivative.
        source: What it was made from, if a solve of a like function can stand for its own.
    """

    call: Callable[[Array], Any] | None
    shape: tuple[int, ...]
    can_pull_back: bool = False
    autodiff: Callable[[Array], Outputs] | None = None
    ruled: Callable[[Array], Ruled] | None = None
    source: Source | None = None

    @staticmethod
    def trace(
        call: Callable[[Array], Any],
        x: Any,
        mode: str | None,
        bounds: tuple[Any, Any] = (-np.inf, np.inf),
    ) -> "Function":
        def traceable(x: Array) -> Any:
            output, (aux, columns) = call(x)
            return jnp.asarray(output), (aux, None if columns is None else jnp.asarray(columns))

        with explaining_untraceable("the function"):
            program, constants = trace(traceable, x)
        program, constants = _mended(*with_callbacks_in_advance(program, constants, x), x)
        is_doubtful = mode != "supplied" and may_lack_a_mode(program)
        # A trial costs as much as the derivative, so it is left out where it cannot fail.
        only = mode or (only_mode(program, constants, x) if is_doubtful else None)
        output = program.output[0]
        is_tall = output.shape != () and x.size <= 2 * output.size
        mode = only or ("jvp" if is_tall else "vjp")
        # Inside `shard_map` the type of x is not settled yet, so the program cannot be reused.
        is_settled = not is_inside_shard_map()

        def prepared(x: Array) -> tuple[Call, list[Any]]:
            own = (program, constants) if is_settled else _mended(*trace(traceable, x), x)
            return with_limits(own[0]), own[1]

        def traced(x: Array) -> Any:
            call, constants = prepared(x)
            return call(constants, x)

        function = Function(traced, output.shape, only in (None, "vjp"))
        if is_doubtful:
            reach = Reach.of(*bounds, x)
            settled = Ruled(*prepared(x), x, mode, reach) if is_settled else None

            def ruled(x: Array) -> Ruled:
                return settled or Ruled(*prepared(x), x, mode, reach)

            return replace(function, autodiff=lambda x: ruled(x).with_jacobian(x), ruled=ruled)
        autodiff: Callable[[Array], Outputs] = partial(by_autodiff, traced, mode)
        if is_settled and can_share(program):
            source = Source(program, constants, mode, function.can_pull_back)
            function, autodiff = replace(function, source=source), source.autodiff
        return function if mode == "supplied" else replace(function, autodiff=autodiff)

    @staticmethod
    def of_form(form: Form, operands: list[Any]) -> "Function":
        call = partial(form.call, operands)
        autodiff = None if form.mode == "supplied" else partial(by_autodiff, call, form.mode)
        return Function(call, form.shape, form.can_pull_back, autodiff)

    def value(self, request: Request) -> Outputs:
        if request.replies is not None:
            return Outputs(request.replies.output, request.replies.columns, None)
        assert self.call is not None
        output, (aux, columns) = self.call(request.x)
        return Outputs(output.ravel(), columns, aux)

    def with_jacobian(self, request: Request) -> Outputs:
        if request.stencil is not None:
            return self._by_differences(request, request.stencil)
        return self.value(request) if self.autodiff is None else self.autodiff(request.x)

    def with_pull_back(self, x: Array) -> tuple[Outputs, Callable[[Array], Array]]:
        """The outputs, and the function from their weights to the gradient of the weighted sum."""
        if self.ruled is not None:
            return self.ruled(x).with_pull_back(x)

        def output(x: Array) -> tuple[Array, Outputs]:
            found = self.value(Request(x))
            return found.output, found

        _, pull_back, found = jax.vjp(output, x, has_aux=True)
        return found, lambda weights: pull_back(weights)[0]

    def _by_differences(self, request: Request, stencil: Stencil) -> Outputs:
        x, centre = request.x, self.value(request)
        if request.replies is None:
            samples, cost = self._sample(x, stencil, centre.output), 1 + stencil.sides * x.size
        else:
            assert request.replies.samples is not None
            samples, cost = request.replies.samples, request.replies.calls
        columns, spacing = stencil.differentiate(x, centre.output, samples, cost)
        return centre._replace(columns=columns, spacing=spacing)

    def _sample(self, x: Array, stencil: Stencil, centre: Array) -> Array:
        def sample_side(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            side, samples = carry
            moved = jnp.where(side == 0, stencil.coordinates[0], stencil.coordinates[1])
            outputs = each_variable(
                x, lambda chosen: self.value(Request(jnp.where(chosen, moved, x))).output
            )
            is_side = lax.broadcasted_iota(jnp.int32, samples.shape, 0) == side
            return side + 1, jnp.where(is_side, outputs[None], samples)

        start = jnp.int32(0), lax.broadcast(centre, (2, x.size))
        return lax.while_loop(lambda carry: carry[0] < stencil.sides, sample_side, start)[1]


def _mended(program: Program, constants: list[Any], x: Any) -> tuple[Program, list[Any]]:
    return with_empty_weights(*without_wrapping(program, constants, x), x)


@contextmanager
def explaining_untraceable(name: str) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        error.args = (f"{_UNTRACEABLE.format(name)}\n{error}",)
        raise
