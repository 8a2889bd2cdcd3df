"""The least that a fit could cost: its model and Jacobian on a kernel, with no solver."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from harness import time_jitted
from workloads import Workload

from jaxbound._engines.batch import Batch
from jaxbound._engines.mapping import over_batch
from jaxbound._engines.settings import Settings

# Enough values of the model, in all, to time, and enough evaluations to hide the loading of a lane.
VALUES, EVALUATIONS = 2**22, 16


def evaluate_in_turn(workload: Workload, points: jax.Array) -> jax.Array:
    """Each value and each entry of the Jacobian is added to a sum, so that none is stored."""
    xdata = workload.xdata.astype(points.dtype)

    def column(params, index):
        # One parameter at a time, so that JAX skips what does not depend on it.
        def along(value):
            return workload.model(xdata, [*params[:index], value, *params[index + 1 :]])

        return jax.jvp(along, (params[index],), (jnp.ones_like(params[index]),))[1]

    def evaluate(sums, point):
        params = list(point)
        rows = [workload.model(xdata, params), *(column(params, i) for i in range(len(params)))]
        return [total + row.sum() for total, row in zip(sums, rows, strict=True)], ()

    return sum(
        jax.lax.scan(evaluate, [jnp.zeros((), points.dtype)] * (1 + workload.p0.size), points)[0]
    )


def seconds_per_evaluation(workload: Workload) -> float:
    """For one curve of a large batch."""
    count = max(VALUES // (EVALUATIONS * workload.xdata.size), 64)
    shape = count, EVALUATIONS, workload.p0.size
    points = (
        np.random.default_rng(0).uniform(*workload.truth_range, shape).astype(workload.p0.dtype)
    )
    batch = Batch((count,), ((0,),), Settings.requested())
    run = partial(over_batch, partial(evaluate_in_turn, workload), batch)
    return time_jitted(run, points, repeats=5).seconds / (count * EVALUATIONS)
