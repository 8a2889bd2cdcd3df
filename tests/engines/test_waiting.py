"""Lanes wait for each other before a check, which must not show in any result."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbound as jb

TIMES = np.linspace(0, 4, 12)


def misfit(p, y):
    return p[0] * jnp.exp(-p[1] * TIMES) - y


@pytest.mark.parametrize("method", ["lm", "bfgs"])
def test_a_problem_ends_as_it_does_with_no_other_to_wait_for(method):
    rng, count = np.random.default_rng(0), 100
    curves = rng.normal(2 * np.exp(-rng.uniform(0.1, 5, (count, 1)) * TIMES), 0.05)
    # Some budgets run out just as a check is due.
    budgets = rng.integers(3, 40, (2, count))

    @jax.jit
    @jax.vmap
    def solve(y, max_evals, max_iter):
        limits = {"lower": 0, "max_evals": max_evals, "max_iter": max_iter}
        result = jb.least_squares(misfit, jnp.ones(2), (y,), method=method, **limits)
        return result.x, result.status, result.nfev, result.nit

    together = solve(curves, *budgets)
    assert {jb.Status.CONVERGED, jb.Status.MAX_EVALS, jb.Status.MAX_ITER} == {*together[1].tolist()}
    for k in range(count):
        alike = solve(*(np.repeat(one[k : k + 1], count, 0) for one in (curves, *budgets)))
        chex.assert_trees_all_equal(*([np.array(one)[k] for one in r] for r in (together, alike)))
