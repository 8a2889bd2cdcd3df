"""`pool_width`."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from jaxbound._engines.batch import requested_lanes


def pool_width(lanes: int | None) -> AbstractContextManager[Any]:
    """A context in which batches advance `lanes` problems at a time on each device.

        with jb.pool_width(1024):
            fits = jax.vmap(fit)(curves)

    The width changes speed and memory, and results only by rounding. It applies to solves that are
    called or traced in the context, in this thread; a jitted function compiles again for a new one.

    Args:
        lanes: The width, or `None` for the default, which follows the backend and the size of a
            problem, and on a CPU may be no pool at all. A smaller batch has a lane for each
            problem.
    """
    if lanes is None:
        return requested_lanes(None)
    if isinstance(lanes, bool) or not isinstance(lanes, int | np.integer):
        raise TypeError(f"lanes must be a whole number or None, but is {lanes!r}")
    if lanes < 1:
        raise ValueError(f"lanes must be at least 1, but is {lanes}")
    return requested_lanes(int(lanes))
