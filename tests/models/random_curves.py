"""Seeded random curves for the ready models. Run this file to measure how often a fit finds them.

The arguments choose cases by name. A fit succeeds if it converges, at a cost no higher than that of
a fit started at the truth.
"""

import sys
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

import jaxbound as jb
from jaxbound import models

POINTS = 128


def log_uniform(rng, low, high, count):
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def signs(rng, count):
    return rng.choice([-1.0, 1.0], count)


def voigt(x, p):
    widths = p["width"], p["lorentzian_width"]
    return special.voigt_profile(x - p["center"], *widths) / special.voigt_profile(0, *widths)


def hill(x, p):
    with np.errstate(divide="ignore"):
        return 1 / (1 + (p["center"] / x) ** p["exponent"])


def spot(xy, p):
    x, y = (xy[0] - p["center_x"]) / p["width_x"], (xy[1] - p["center_y"]) / p["width_y"]
    return np.exp(-(x**2 + y**2) / 2)


PROFILES = {
    "gaussian": lambda x, p: np.exp(-(((x - p["center"]) / p["width"]) ** 2) / 2),
    "lorentzian": lambda x, p: p["width"] ** 2 / (p["width"] ** 2 + (x - p["center"]) ** 2),
    "voigt": voigt,
    "gaussian_spot": spot,
    "exponential_decay": lambda x, p: np.exp(-p["rate"] * x),
    "logistic": lambda x, p: special.expit(p["rate"] * (x - p["center"])),
    "hill": hill,
    "power_law": lambda x, p: x ** p["exponent"],
}


class Curves(NamedTuple):
    model: models.Model
    x: np.ndarray
    y: np.ndarray
    truth: dict
    noise: np.ndarray


def draw_shapes(rng, kinds, x, count):
    """Each term's nonlinear parameters. Peaks lie anywhere, but do not merge into one."""
    peaks = sum(kind in ("gaussian", "lorentzian", "voigt") for kind in kinds)
    decays = kinds.count("exponential_decay")
    ordered = np.sort(np.ravel(x))
    centers = rng.uniform(0, 1, (peaks, 50 * count))
    widths = log_uniform(rng, 1.5 / POINTS, 0.25 if len(kinds) == 1 else 0.08, centers.shape)
    apart = np.abs(centers[:, None] - centers) >= 1.25 * (widths[:, None] + widths)
    apart = (apart | np.eye(peaks, dtype=bool)[..., None]).all((0, 1))
    places = zip(centers[:, apart][:, :count], widths[:, apart][:, :count], strict=True)
    rate = log_uniform(rng, 1, 40 if decays == 1 else 5, count)

    def at(share):
        return np.interp(share, np.linspace(0, 1, ordered.size), ordered)

    for kind in kinds:
        if kind == "exponential_decay":
            yield {"rate": rate}
            rate = rate * log_uniform(rng, 4, 12, count)
        elif kind == "logistic":
            steepness = signs(rng, count) * log_uniform(rng, 8, 100, count)
            yield {"center": rng.uniform(0.1, 0.9, count), "rate": steepness}
        elif kind == "hill":
            exponent = signs(rng, count) * log_uniform(rng, 0.6, 4, count)
            yield {"center": at(rng.uniform(0.2, 0.8, count)), "exponent": exponent}
        elif kind == "power_law":
            yield {"exponent": signs(rng, count) * rng.uniform(0.3, 3, count)}
        elif kind == "gaussian_spot":
            width = log_uniform(rng, 0.06, 0.2, count)
            center = dict(zip(("center_x", "center_y"), rng.uniform(0, 1, (2, count)), strict=True))
            yield center | {"width_x": width, "width_y": width * log_uniform(rng, 0.7, 1.4, count)}
        else:
            # A width is so many points, however they are spaced.
            center, width = next(places)
            low, high = np.clip([center - width - 0.02, center + width + 0.02], 0, 1)
            width = width * (at(high) - at(low)) / (high - low)
            if kind == "voigt":
                share = rng.uniform(0.1, 0.9, count)
                widths = {"width": share * width, "lorentzian_width": (1 - share) * width}
                yield {"center": at(center)} | widths
            else:
                yield {"center": at(center), "width": width}


def draw(kinds, degree, x, count, seed=0):
    """Terms of one sign, well above a noise of 1, on a baseline of `degree` or none."""
    rng = np.random.default_rng(seed)
    point_axes = (1,) * (x.ndim - ("gaussian_spot" in kinds))
    terms, truth, y = [], {}, 0
    weakest = log_uniform(rng, 5 if len(kinds) < 2 else 10, 100, count)
    sign = signs(rng, count)
    for place, (kind, p) in enumerate(zip(kinds, draw_shapes(rng, kinds, x, count), strict=True)):
        prefix = f"{'abcdefgh'[place]}_" if len(kinds) > 1 else ""
        profile = PROFILES[kind](x, {name: v.reshape(-1, *point_axes) for name, v in p.items()})
        height = sign * weakest * (log_uniform(rng, 1, 5, count) if prefix else 1)
        if kind == "power_law":
            height = height / np.ptp(profile, axis=-1)
        y = y + height.reshape(-1, *point_axes) * profile
        terms.append(getattr(models, kind)(prefix))
        truth |= {prefix + name: value for name, value in {"height": height, **p}.items()}
    if degree is not None:
        terms.append(models.polynomial(degree) if degree else models.constant())
        for power, name in enumerate(terms[-1].names):
            truth[name] = weakest * rng.normal(0, 3 if power else 30, count)
            y = y + truth[name].reshape(-1, *point_axes) * (x**power if power else 1)
    noise = rng.normal(size=y.shape)
    return Curves(sum(terms), x, y + noise, truth, noise)


def successes(curves, dtype):
    """Whether each fit with no start succeeds, and whether the one from the truth converges."""
    model, x, y = curves.model, curves.x.astype(dtype), curves.y.astype(dtype)
    truth = {name: value.astype(dtype) for name, value in curves.truth.items()}
    fit = jb.curve_fit(model, x, y)
    best = jax.vmap(lambda y, start: jb.curve_fit(model, x, y, start))(y, truth)
    return np.asarray(fit.success & (fit.fun <= best.fun * 1.001)), np.asarray(best.success)


EVEN = np.linspace(0, 1, POINTS)
SCATTERED = np.random.default_rng(0).uniform(0, 1, POINTS)
DECADES = np.geomspace(1e-3, 1, POINTS)
DOSES = np.repeat(np.append(0, np.geomspace(1e-4, 1, 11)), 3)
IMAGE = np.mgrid[0:1:15j, 0:1:15j]

CASES = {
    "gaussian": (["gaussian"], None, EVEN),
    "gaussian+constant": (["gaussian"], 0, EVEN),
    "gaussian+constant,unsorted": (["gaussian"], 0, SCATTERED),
    "gaussian+constant,log-spaced": (["gaussian"], 0, DECADES),
    "gaussian+line": (["gaussian"], 1, EVEN),
    "gaussian+parabola": (["gaussian"], 2, EVEN),
    "lorentzian+constant": (["lorentzian"], 0, EVEN),
    "voigt+constant": (["voigt"], 0, EVEN),
    "spot+constant": (["gaussian_spot"], 0, IMAGE),
    "decay": (["exponential_decay"], None, EVEN),
    "decay+constant": (["exponential_decay"], 0, EVEN),
    "logistic": (["logistic"], None, EVEN),
    "logistic+constant": (["logistic"], 0, EVEN),
    "hill": (["hill"], None, DOSES),
    "hill+constant": (["hill"], 0, DOSES),
    "power_law": (["power_law"], None, np.geomspace(0.1, 10, POINTS)),
    "power_law+constant": (["power_law"], 0, np.geomspace(0.1, 10, POINTS)),
    "2decays": (["exponential_decay"] * 2, None, EVEN),
    "2decays+constant": (["exponential_decay"] * 2, 0, EVEN),
    "gaussian+decay+constant": (["gaussian", "exponential_decay"], 0, EVEN),
    "gaussian+logistic+constant": (["gaussian", "logistic"], 0, EVEN),
    "gaussian+lorentzian+constant": (["gaussian", "lorentzian"], 0, EVEN),
    "2gaussians+constant": (["gaussian"] * 2, 0, EVEN),
    "2lorentzians+constant": (["lorentzian"] * 2, 0, EVEN),
    "3gaussians+constant": (["gaussian"] * 3, 0, EVEN),
}

if __name__ == "__main__":
    print(f"{'% of 4,000 (converged from the truth)':38}{'float32':>17}{'float64':>17}")
    for name in sys.argv[1:] or CASES:
        row = f"{name:38}"
        for dtype in (np.float32, np.float64):
            with jax.enable_x64(dtype is np.float64):
                found, possible = successes(draw(*CASES[name], count=4000, seed=1), dtype)
            row += f"{100 * found.mean():9.2f} ({100 * possible.mean():5.1f})"
        print(row, flush=True)
