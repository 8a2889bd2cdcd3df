"""Results that release 457079d pickled, through `tools/make_pickles.py`, still open."""

import pickle
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeResult

import jaxbound as jb
from jaxbound import imsl, nag
from jaxbound._core.result import History
from jaxbound._diagnose.check_gradient import GradientCheck
from jaxbound._diagnose.compare import Comparison
from jaxbound._moved import MOVED

RELEASED = Path(__file__).parent / "data" / "results-457079d.pickle"


@pytest.fixture(scope="module")
def released():
    return pickle.loads(RELEASED.read_bytes())


@pytest.mark.parametrize(
    ("name", "kind", "solution"),
    [
        ("result", jb.Result, lambda result: result.x),
        ("history", History, lambda history: history.x[-1]),
        ("fit", jb.Fit, lambda fit: [fit.x["a"], fit.x["b"]]),
        ("multistart", jb.MultistartResult, lambda found: found.minima.x[0]),
        ("comparison", Comparison, lambda comparison: comparison.rows[0].result.x),
        ("gradient_check", GradientCheck, lambda check: 0.5 - check.reference / 2),
        ("bcong", imsl.BcongRecord, lambda record: record.x),
        ("lcong", imsl.LcongRecord, lambda record: record.sol),
        ("umcgf", imsl.UmcgfRecord, lambda record: record.x),
        ("e04kyf", nag.E04kyfRecord, lambda record: record.x),
        ("e04jcf", nag.E04jcfRecord, lambda record: record.x),
        ("scipy_minimize", OptimizeResult, lambda result: result.x),
        ("scipy_least_squares", OptimizeResult, lambda result: result.x),
    ],
)
def test_each_kind_opens_as_the_present_class(released, name, kind, solution):
    value, _ = released[name]
    assert type(value) is kind
    assert_allclose(solution(value), [1, 2], atol=0.01)
    assert repr(value)
    assert jax.tree.leaves(value)


@pytest.mark.parametrize("name", ["comparison", "gradient_check"])
def test_tables_print_as_they_did(released, name):
    value, text = released[name]
    assert repr(value) == text


def test_a_conflict_is_still_named(released):
    result, _ = released["infeasible"]
    assert "cannot be met within the bounds" in result.message
    assert "row 0 together with the bounds of variables 0, 1 " in result.message


def test_they_open_in_a_process_that_has_not_imported_jaxbound():
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    subprocess.run([sys.executable, "-c", program], input=RELEASED.read_bytes(), check=True)


@pytest.mark.parametrize("former", MOVED)
def test_a_former_name_may_be_the_first_that_a_pickle_needs(former):
    program = f"import sys, {former}; assert sys.modules['{former}'].__name__ == '{MOVED[former]}'"
    subprocess.run([sys.executable, "-c", program], check=True)
