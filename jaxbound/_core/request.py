"""What an engine asks to have evaluated, and what the host answers for a black box."""

from typing import NamedTuple

from jax import Array

from jaxbound._core.stencil import Stencil


class Replies(NamedTuple):
    """The host's answers to one request, with each output flat.

    Attributes:
        columns: The transposed Jacobian, if the host supplies it.
        samples: The outputs on the stencil, if there is one.
        calls: The number of times that the function was called.
    """

    output: Array
    columns: Array | None
    samples: Array | None
    calls: Array


class Request(NamedTuple):
    """The argument of a traced objective. Without its other parts, it is just a point.

    Attributes:
        multipliers: The weights of the nonlinear rows' Hessians, if the objective computes those.
        replies: Those of the objective, if it is a black box.
        row_replies: Those of each constraint that is one.
    """

    x: Array
    stencil: Stencil | None = None
    replies: Replies | None = None
    multipliers: Array | None = None
    row_replies: tuple[Replies, ...] = ()
