"""`engine` and `pool_width`: contexts that say how solves are run."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from jaxbound._engines.settings import requested_engine, requested_lanes

_ENGINES = "auto", "kernel", "xla"


def engine(name: str) -> AbstractContextManager[Any]:
    """A context in which solves run on the engine of this name.

        with jb.engine("kernel"):
            fit = jb.curve_fit(model, x, curves, p0)

    The engine changes speed, and results only by rounding. It applies to solves that are called or
    traced in the context, in this thread; a jitted function compiles again for a new one.

    Args:
        name: `"kernel"` insists on jaxbound's own machine code, and raises `ValueError` for a solve
            that cannot be a kernel, naming the operation and its line. `"xla"` leaves all to XLA.
            `"auto"`, the default, takes a kernel if it can, and logs its choice and the reason to
            the logger `"jaxbound"`, at the level `INFO`. On an NVIDIA GPU only `"kernel"` takes
            one, and warns that it is untried on hardware.
    """
    if not isinstance(name, str) or name not in _ENGINES:
        kind = ValueError if isinstance(name, str) else TypeError
        raise kind(f"the engine must be one of {', '.join(map(repr, _ENGINES))}, but is {name!r}")
    return requested_engine(name)


def pool_width(lanes: int | None) -> AbstractContextManager[Any]:
    """A context in which batches run in XLA's pool, `lanes` problems at a time on each device.

        with jb.pool_width(1024):
            fits = jax.vmap(fit)(curves)

    The width changes speed and memory, and results only by rounding. It applies to solves that are
    called or traced in the context, in this thread; a jitted function compiles again for a new one.

    Args:
        lanes: The width, or `None` for the default, which follows the backend and the size of a
            problem, and on a CPU is a kernel if it can be. A smaller batch has a lane for each
            problem.
    """
    if lanes is None:
        return requested_lanes(None)
    if isinstance(lanes, bool) or not isinstance(lanes, int | np.integer):
        raise TypeError(f"lanes must be a whole number or None, but is {lanes!r}")
    if lanes < 1:
        raise ValueError(f"lanes must be at least 1, but is {lanes}")
    return requested_lanes(int(lanes))
