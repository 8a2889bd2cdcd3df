"""How often a status is wrong, on the random problems of `tests/known_answers.py`.

With a filter it prints a row for each family, and the first faulty solves in detail:

    python benchmarks/verdicts.py --family parabola peak --method lm --precision float32
"""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np
from harness import print_environment, print_table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from known_answers import FAMILIES, METHODS, PRECISIONS, Verdict, run

COLUMNS = ["solves", "% success", "false successes", "of which x is within tol"]
COLUMNS += ["failures at a true minimum", "honest failures", "median evaluations"]


def summary(trials):
    verdicts = np.concatenate([trial.verdicts for trial in trials])
    right, false, missed, honest = np.bincount(verdicts, minlength=len(Verdict))
    evaluations = np.median(np.concatenate([trial.nfev for trial in trials]))
    near = sum(t.is_within_tol()[t.indices(Verdict.FALSE_SUCCESS)].sum() for t in trials)
    success = f"{100 * (right + false) / verdicts.size:.1f}"
    return verdicts.size, success, false, near, missed, honest, int(evaluations)


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--family", nargs="+", choices=FAMILIES)
    parser.add_argument("--method", nargs="+", choices=METHODS)
    parser.add_argument("--precision", nargs="+", choices=PRECISIONS)
    parser.add_argument("--count", type=int, help="solves of each family, method and precision")
    parser.add_argument("--seed", type=int, default=1, help="the tests use 0")
    parser.add_argument("--show", type=int, default=2, help="faults of each kind to show per row")
    parser.add_argument("--honest", action="store_true", help="show honest failures too")
    return parser.parse_args()


def main():
    options = parse_arguments()
    jax.config.update("jax_enable_x64", True)
    is_filtered = any([options.family, options.method, options.precision, options.count])
    trials = []

    def rows():
        for method in options.method or METHODS:
            families = [f for f in options.family or FAMILIES if method in FAMILIES[f].methods]
            for dtype in options.precision or PRECISIONS:
                for family in families:
                    trials.append(run(family, method, dtype, options.count or 1500, options.seed))
                    if is_filtered:
                        yield f"{method}, {family}", dtype, *summary(trials[-1:])
                if not is_filtered:
                    yield method, dtype, *summary(trials[-len(families) :])
        if not trials:
            sys.exit("None of those methods applies to those families.")
        yield "all", "", *summary(trials)

    print_environment()
    print_table(["method", "precision", *COLUMNS], rows())
    faults = [Verdict.FALSE_SUCCESS, Verdict.FAILURE_AT_MINIMUM]
    faults += [Verdict.HONEST_FAILURE] * options.honest
    if is_filtered:
        for verdict in faults:
            for trial in trials:
                for index in trial.indices(verdict)[: options.show]:
                    print(trial.describe(index), end="\n\n")


if __name__ == "__main__":
    main()
