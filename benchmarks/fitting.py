"""What intervals and likelihoods cost beside a plain fit, and intervals beside lmfit's."""

import time
import warnings

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
from harness import pin_to_one_core, print_environment, print_table, time_jitted
from jax.scipy import stats
from workloads import SPOT, TWO_POOLS, WORKLOADS

COUNT, COUNT_FOR_LMFIT, LEVEL = 8192, 16, 0.95


def by_lmfit(workload, ydata, solution):
    """The seconds that the intervals of one curve take, and their ends; NaN if it finds none."""
    limits = zip(solution, workload.lower, workload.upper, strict=True)
    params = lmfit.create_params(
        **{
            f"p{k}": {"value": x, "min": low, "max": high}
            for k, (x, low, high) in enumerate(limits)
        }
    )

    def residual(params):
        return workload.model(workload.xdata, list(params.valuesdict().values()), np) - ydata

    minimizer = lmfit.Minimizer(residual, params)
    result = minimizer.minimize()
    start = time.perf_counter()
    try:
        found = lmfit.conf_interval(minimizer, result, sigmas=[LEVEL])
    except lmfit.minimizer.MinimizerException:  # It needs standard errors to start from.
        return np.nan, np.full((2, len(params)), np.nan)
    return time.perf_counter() - start, [
        [one[side][1] for one in found.values()] for side in (0, 2)
    ]


def intervals():
    for name, workload in (WORKLOADS | {"two pools": TWO_POOLS}).items():
        truth, curves = workload.truth_and_curves(COUNT)
        everywhere = np.ones(COUNT, bool)

        def fit(ydata, where, level=LEVEL, workload=workload):
            found = workload.fit(ydata, where=where, intervals=level)
            return found.x, found.stderr, found.interval

        plain = time_jitted(lambda *data, fit=fit: fit(*data, None), curves, everywhere).seconds
        (x, _, ends), seconds, compile_seconds = time_jitted(fit, curves, everywhere)
        skipped = time_jitted(fit, curves, ~everywhere).seconds
        low, high = ends = np.array(ends)
        with warnings.catch_warnings(action="ignore"):
            pairs = zip(curves[:COUNT_FOR_LMFIT], np.array(x, float), strict=False)
            times, theirs = zip(*(by_lmfit(workload, *pair) for pair in pairs), strict=True)
        ours = ends[:, :COUNT_FOR_LMFIT]
        gaps = np.abs(np.swapaxes(theirs, 0, 1) - ours) / np.ptp(ours, axis=0)
        covered = np.mean((low <= truth) & (truth <= high), axis=0)
        added = (seconds - plain) / COUNT
        yield (
            f"{name}, {curves.dtype}",
            plain / COUNT * 1e6,
            seconds / COUNT * 1e6,
            added / (plain / COUNT) / workload.p0.size,
            float(np.nanmean(times) / added),
            f"{np.median(gaps[np.isfinite(gaps)]):.0e}",
            f"{covered.min():.1%} to {covered.max():.1%}",
            int(np.isnan(ends).sum()),
            skipped / COUNT * 1e6,
            compile_seconds,
        )


def likelihoods():
    line, noise = WORKLOADS["spectral line"], WORKLOADS["spectral line"].noise
    own = {
        "normal": lambda mean, y: -stats.norm.logpdf(y, mean, noise),
        "Student's t": lambda mean, y: -stats.t.logpdf(y, 4, mean, noise),
    }
    cases = {
        "spectral line": {
            "least squares": {},
            **{f"own function, {name}": {"loss": loss} for name, loss in own.items()},
            '"rician"': {"loss": "rician", "sigma": noise},
            "covariance": {"covariance": noise**2 * np.eye(line.xdata.size)},
        },
        "spot": {
            "least squares": {},
            '"poisson"': {"loss": "poisson"},
            "own function, Poisson": {"loss": lambda mean, y: mean - y * jnp.log(mean)},
        },
    }
    for (name, losses), workload in zip(cases.items(), (line, SPOT), strict=True):
        curves, first = np.abs(workload.curves(COUNT)), None
        for loss, options in losses.items():

            def fit(ydata, workload=workload, options=options):
                found = workload.fit(ydata, **options)
                return found.x, found.stderr, found.nfev, found.success

            (*_, nfev, success), seconds, _ = time_jitted(fit, curves, repeats=10)
            first = first or seconds
            times = seconds / COUNT * 1e6, seconds / first
            yield name, loss, *times, float(np.mean(nfev)), f"{np.mean(success):.2%}"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    pin_to_one_core()
    print_environment("lmfit")
    header = "workload", "µs per fit", "with intervals", "fits' time per parameter", "lmfit ÷ ours"
    more = "gap to lmfit", "coverage", "NaN ends", "skipped, µs", "compile s"
    print_table([*header, *more], intervals())
    header = "workload", "noise", "µs per fit", "÷ least squares", "evaluations", "success"
    print_table(header, likelihoods())


if __name__ == "__main__":
    main()
