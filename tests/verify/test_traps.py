"""Each kind of trap, in every disguise: no false success, and the defaults find the answer."""

import numpy as np
import pytest
from traps import (
    DOUBTFUL,
    INF,
    SOLVABLE,
    SOLVERS,
    START,
    UNBOUNDED,
    Trap,
    asymptote,
    cone,
    disguises,
    growth,
    narrowing,
    on_mixed,
    plateau,
    solver,
    valley,
    with_rows,
)

import jaxbound as jb

DEFAULTS = ["bfgs", "lm", "tolmin", "sqp", "curved sqp"]
# The shift puts the answer nearer to a singularity than the probes are long, so it may be missed.
TOO_FINE = {
    ("float32", name, "shifted")
    for name in ("unfenced barrier", "unfenced logarithms", "roots", "roots from the bound")
}


def outcomes(method, dtype, traps):
    for name, plain in traps.items():
        for disguise, trap in disguises(plain, dtype).items():
            if trap.suits(method):
                yield (name, disguise), trap, solver(method, dtype)(trap)


def is_right(trap, result, dtype):
    tolerance = trap.tolerance(dtype)
    return trap.excess(result.x) <= tolerance and trap.violation(result.x) <= tolerance


def is_level(trap, result, dtype):
    """Whether each variable is right, or so far out on the plateau that it has no effect."""
    if trap.landscape is not plateau:
        return False
    heights = np.asarray(plateau(trap.undisguised(result.x))) ** 2
    return np.all(np.minimum(heights, 1 - heights) <= trap.tolerance(dtype))


def describe(case, trap, result):
    status = jb.Status(int(result.status)).name
    return f"{case}: {status} after {result.nfev}, {trap.excess(result.x):.1e} too high"


@pytest.mark.parametrize(("method", "dtype"), SOLVERS)
def test_success_is_true_and_the_defaults_succeed(method, dtype):
    faults = []
    for case, trap, result in outcomes(method, dtype, SOLVABLE | DOUBTFUL):
        if result.success:
            # The shift makes the well so narrow beside x that every probe steps over it.
            is_unseen = case[1] == "shifted" and is_level(trap, result, dtype)
            is_fine = is_right(trap, result, dtype) or is_unseen
        else:
            is_due = method in DEFAULTS and case[0] in SOLVABLE and (dtype, *case) not in TOO_FINE
            is_due &= not is_level(trap, result, dtype)
            is_fine = not is_due and result.status != jb.Status.UNBOUNDED
        if not is_fine:
            faults.append(describe(case, trap, result))
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(("method", "dtype"), [pair for pair in SOLVERS if pair[0] != "lm"])
def test_an_endless_fall_is_no_success_and_the_defaults_name_it(method, dtype):
    faults = [
        describe(case, trap, result)
        for case, trap, result in outcomes(method, dtype, UNBOUNDED)
        if result.success or (method in DEFAULTS and result.status != jb.Status.UNBOUNDED)
    ]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("gap", [1, 1e-3])
def test_rows_that_contradict_only_together(gap):
    plain = with_rows(
        Trap(cone, START),
        on_mixed([1, 0, 0, 0], 1, INF),
        on_mixed([0, 1, 0, 0], 1, 1),
        on_mixed([0, 0, 1, 0], 1, 5),
        on_mixed([1, 1, 1, 0], -INF, 3 - gap),
    )
    for disguise, trap in disguises(plain, "float64").items():
        assert solver("tolmin", "float64")(trap).status == jb.Status.INFEASIBLE, disguise


@pytest.mark.parametrize("method", ["cg", "bfgs"])
def test_a_factor_that_has_shrunk_to_almost_nothing_still_counts(method):
    successes = 0
    for rate in range(10, 90, 4):
        trap = Trap(growth, [1, rate, 0, 0], max_evals=5000)
        result = solver(method, "float64")(trap)
        assert not result.success or is_right(trap, result, "float64"), describe(rate, trap, result)
        successes += result.success
    assert successes


@pytest.mark.parametrize("method", ["bfgs", "tolmin"])
def test_an_asymptote_is_no_endless_fall(method):
    for disguise, trap in disguises(Trap(asymptote, [1, 2, 3, 4]), "float64").items():
        result = solver(method, "float64")(trap)
        assert result.status != jb.Status.UNBOUNDED, disguise
        assert is_right(trap, result, "float64"), describe(disguise, trap, result)


@pytest.mark.parametrize("method", ["bfgs", "tolmin"])
def test_a_crawl_to_a_singular_zero_succeeds(method):
    result = solver(method, "float64")(Trap(narrowing, [1, 2, 3, 4], max_evals=4000))
    assert result.success
    assert result.fun < 1e-24


@pytest.mark.parametrize("method", ["bfgs", "tolmin"])
def test_a_crawl_from_an_astronomical_start_is_no_singular_zero(method):
    for scale in (1e-12, 1, 1e12):
        trap = Trap(valley, 1e7 * START, scale=scale, max_evals=4000)
        result = solver(method, "float64")(trap)
        assert not result.success or is_right(trap, result, "float64"), describe(
            scale, trap, result
        )
