"""Fit a two-compartment model, written as an ODE for Diffrax, to each patient of a study.

A dose is absorbed from the gut into the blood, which exchanges it with the tissue and clears it.
Each patient has a dose of their own, and some samples are missing. Needs `diffrax`.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxbound as jb

jax.config.update("jax_enable_x64", True)

TYPICAL = {"absorption": 1.5, "clearance": 3.0, "volume": 10.0, "exchange": 5.0, "tissue": 30.0}


def rates(t, amounts, p):
    gut, blood, tissue = amounts
    absorbed, level = p["absorption"] * gut, blood / p["volume"]
    exchanged = p["exchange"] * (level - tissue / p["tissue"])
    return jnp.stack([-absorbed, absorbed - p["clearance"] * level - exchanged, exchanged])


def concentration(hours, p, dose):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        t0=0.0,
        t1=hours[-1],
        dt0=None,
        y0=jnp.array([dose, 0, 0]),
        args=p,
        saveat=diffrax.SaveAt(ts=hours),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        adjoint=diffrax.ForwardMode(),  # There are fewer parameters than samples.
        throw=False,  # An integration that fails then only shortens the step.
        max_steps=1000,
    )
    return solution.ys[:, 1] / p["volume"]


rng, patients = np.random.default_rng(0), 200
hours = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48])
doses = rng.choice([50.0, 100.0, 200.0], patients)
truth = {name: value * rng.lognormal(0, 0.25, patients) for name, value in TYPICAL.items()}
levels = np.array(jax.jit(jax.vmap(concentration, (None, 0, 0)))(hours, truth, doses))
levels *= rng.normal(1, 0.02, levels.shape)
levels[rng.random(levels.shape) < 0.03] = np.nan

fit = jb.curve_fit(
    concentration,
    hours,
    levels,
    TYPICAL,
    args=(jb.per_curve(doses),),
    sigma=0.02 * levels,
    mask=np.isfinite(levels),
    lower={name: value / 20 for name, value in TYPICAL.items()},
    upper={name: value * 20 for name, value in TYPICAL.items()},
    tol=1e-4,  # The integrator's output is too rough for the default.
)

error = np.median(np.abs(fit.x["clearance"] / truth["clearance"] - 1))
print(f"{fit.success.sum()} of {patients} fits converged; clearance is right to {error:.1%}")
assert fit.success.all()
assert error < 0.02
