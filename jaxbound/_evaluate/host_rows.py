"""Nonlinear rows whose values the host sends, because their functions are black boxes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp

from jaxbound._core.evaluation import Evaluation, Needs, NonlinearRows
from jaxbound._core.request import Request


@dataclass(frozen=True)
class WithHostRows:
    """A constrained objective, with the rows filled in that it leaves at zero.

    Attributes:
        places: The rows of each of a request's `row_replies`.
        is_differenced: Whether the objective uses the stencil too.
    """

    objective: Callable[[Request, Needs], Evaluation]
    places: tuple[slice, ...]
    is_differenced: bool

    def __call__(self, request: Request, needs: Needs) -> Evaluation:
        x, stencil, blocks = request.x, request.stencil, []
        for replies in request.row_replies:
            columns = replies.columns
            if columns is None:
                assert stencil is not None
                assert replies.samples is not None
                columns, stencil = stencil.differentiate_rows(x, replies.output, replies.samples)
            blocks.append((replies.output, columns.T))
        own = request._replace(stencil=stencil if self.is_differenced else None)
        point = self.objective(own, needs)

        assert point.nonlinear is not None
        values, jacobian = point.nonlinear.values, point.nonlinear.jacobian
        for place, (output, normals) in zip(self.places, blocks, strict=True):
            values, jacobian = values.at[place].set(output), jacobian.at[place].set(normals)
        point = replace(point, nonlinear=NonlinearRows(values, jacobian))
        if stencil is None:
            return point
        spacing = point.spacing or stencil.spacing_of_rows(x)
        # The functions share their points, and the cost is the number of those.
        calls = jnp.stack([spacing.cost, *(replies.calls for replies in request.row_replies)])
        return replace(point, spacing=replace(spacing, cost=jnp.max(calls)))
