"""Random problems with known answers: no false success, and few failures.

`benchmarks/verdicts.py` is the long version, and its filters show a fault in detail.
"""

import numpy as np
import pytest
from known_answers import FAMILIES, PRECISIONS, Verdict, draw, judge, run, solve_alone

COUNT = 300
# Compiling takes most of the time. Quadratics and bowls share a program, as the last few do here.
CASES = [
    ("line", "lm", "float64"),
    ("line", "gill-murray", "float32"),
    ("parabola", "lm", "float32"),
    ("parabola", "lm", "float64"),
    ("parabola", "bfgs", "float32"),
    ("parabola", "sqp", "float64"),
    ("peak", "lm", "float32"),
    ("peak", "lm", "float64"),
    ("peak", "bfgs", "float32"),
    ("rows", "tolmin", "float32"),
    ("rows", "tolmin", "float64"),
    ("curved", "sqp", "float32"),
] + [
    (family, method, dtype)
    for method, dtype in [
        ("bfgs", "float32"),
        ("bfgs", "float64"),
        ("gill-murray", "float64"),
        ("l-bfgs-b", "float64"),
        ("cg", "float32"),
        ("bobyqa", "float32"),
    ]
    for family in ("quadratic", "bowl")
]


def described(trial, indices):
    return "\n".join([f"{len(indices)} of {COUNT}:", *map(trial.describe, indices[:3])])


@pytest.mark.parametrize(("family", "method", "dtype"), CASES)
def test_success_is_true_and_failure_is_rare(family, method, dtype):
    trial = run(family, method, dtype, COUNT)
    false = trial.indices(Verdict.FALSE_SUCCESS)
    assert false.size == 0, described(trial, false)
    missed = trial.indices(Verdict.FAILURE_AT_MINIMUM)
    assert missed.size <= 1, described(trial, missed)
    # Never claiming success would pass so far. A peak that misses the data need not be found.
    is_fair = trial.finding.is_attainable & (trial.problems.get("is_far", 0) == 0)
    failed = np.flatnonzero((trial.verdicts == Verdict.HONEST_FAILURE) & is_fair)
    assert failed.size <= 0.03 * COUNT, described(trial, failed)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_judge_accepts_the_rounded_answer_and_no_point_well_away(family, dtype):
    problems = draw(family, "tolmin", dtype, COUNT)
    if family == "peak":  # The judge would not find the answer from a far start.
        problems = {name: values[problems["is_far"] == 0] for name, values in problems.items()}
    claimed = np.full(len(problems["start"]), True)
    answer = judge(family, problems, problems["start"], claimed)[1].answer.astype(dtype)
    assert np.all(judge(family, problems, answer, claimed)[0] == Verdict.RIGHT)
    for away in 3 * answer + 1000 * problems.get("units", 0), np.nan * answer:
        assert np.all(judge(family, problems, away, claimed)[0] == Verdict.FALSE_SUCCESS)


def test_trying_a_height_of_zero_does_not_hide_the_plateau_of_a_far_peak():
    assert run("peak", "bfgs", "float32", 600, seed=7).verdicts[531] != Verdict.FALSE_SUCCESS


def test_a_problem_can_be_solved_alone_whatever_the_count():
    trial = run("line", "lm", "float64", COUNT)
    result = solve_alone("line", "lm", "float64", 123, history=20)
    assert result.history.x.shape == (20, 2)
    np.testing.assert_allclose(result.x, trial.x[123], rtol=1e-4)
