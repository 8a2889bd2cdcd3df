"""Fits of a two-compartment model that is an ODE, beside a loop of SciPy's."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.optimize
from harness import best_of, pin_to_one_core, print_environment, print_table, time_jitted
from jax.experimental.ode import odeint

import jaxbound as jb

COUNT, LOOPED, TOLERANCE = 1000, 100, 1e-8
HOURS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24])
DOSE = np.array([100.0, 0, 0])
# The rate of absorption, the clearance, the central volume, the exchange and the other volume.
TYPICAL = np.array([1.5, 3, 10, 5, 30])
LOWER, UPPER = TYPICAL / 20, TYPICAL * 20


def rates(amounts, p):
    gut, blood, tissue = amounts
    exchange = p[3] * (blood / p[2] - tissue / p[4])
    return [-p[0] * gut, p[0] * gut - p[1] * blood / p[2] - exchange, exchange]


def by_diffrax(**options):
    def model(hours, p):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, amounts, p: jnp.stack(rates(amounts, p))),
            diffrax.Tsit5(),
            0.0,
            hours[-1],
            None,
            jnp.asarray(DOSE),
            p,
            saveat=diffrax.SaveAt(ts=hours),
            stepsize_controller=diffrax.PIDController(TOLERANCE, TOLERANCE),
            **options,
        )
        return solution.ys[:, 1] / p[2]

    return model


def by_odeint(hours, p):
    def field(amounts, t, p):
        return jnp.stack(rates(amounts, p))

    times = jnp.append(0, hours)
    return odeint(field, jnp.asarray(DOSE), times, p, rtol=TOLERANCE, atol=TOLERANCE)[1:, 1] / p[2]


def simulate():
    random = np.random.default_rng(0)
    curves = []
    for p in TYPICAL * random.lognormal(0, 0.25, (COUNT, TYPICAL.size)):
        matrix = np.array(rates(np.eye(3), p))
        curves.append((scipy.linalg.expm(matrix * HOURS[:, None, None]) @ DOSE)[:, 1] / p[2])
    return np.array(curves) * random.normal(1, 0.02, (COUNT, HOURS.size))


def by_scipy(curves, method):
    def residual(p, curve):
        options = {"t_eval": HOURS, "rtol": TOLERANCE, "atol": TOLERANCE}
        found = scipy.integrate.solve_ivp(
            lambda t, amounts: rates(amounts, p), (0, HOURS[-1]), DOSE, method, **options
        )
        return found.y[1] / p[2] - curve

    fits = [
        scipy.optimize.least_squares(residual, TYPICAL, bounds=(LOWER, UPPER), args=(curve,))
        for curve in curves
    ]
    return np.array([fit.cost for fit in fits]), np.array([fit.success for fit in fits])


def by_jaxbound(model):
    def fits(curves):
        fit = jb.curve_fit(model, HOURS, curves, TYPICAL, lower=LOWER, upper=UPPER)
        return fit.fun, fit.success

    return fits


def main():
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print_environment("diffrax", "scipy")
    print(f"{COUNT:,} fits of five parameters to twelve points, of which SciPy does {LOOPED}.\n")
    curves, measured = simulate(), {}
    for method in ("LSODA", "RK45"):
        found, seconds = best_of(lambda method=method: by_scipy(curves[:LOOPED], method), 1)
        measured[f"SciPy, `{method}`"] = *found, seconds / LOOPED, ""
    fastest_loop = min(row[2] for row in measured.values())
    forward = diffrax.ForwardMode()
    models = {
        "Diffrax, `ForwardMode`, `throw=False`": by_diffrax(adjoint=forward, throw=False),
        "Diffrax, `ForwardMode`": by_diffrax(adjoint=forward),
        "Diffrax, its defaults": by_diffrax(),
        "`odeint`": by_odeint,
    }
    for name, model in models.items():
        found, seconds, compiling = time_jitted(by_jaxbound(model), curves, repeats=2)
        measured[name] = *found, seconds / COUNT, compiling
    least = np.min([row[0][:LOOPED] for row in measured.values()], axis=0)
    header = [
        "",
        "ms per fit",
        "× the faster loop",
        "successes",
        "at the least cost",
        "s to compile",
    ]
    rows = [
        [
            name,
            1000 * seconds,
            fastest_loop / seconds,
            f"{np.mean(success):.1%}",
            f"{np.mean(costs[:LOOPED] <= least * (1 + 1e-4)):.0%}",
            compiling,
        ]
        for name, (costs, success, seconds, compiling) in measured.items()
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
