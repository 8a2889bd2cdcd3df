"""Models that bring their own start and bounds to `curve_fit`, and add with `+`.

Each function takes a `prefix`, which goes in front of the names of its parameters.
"""

import operator

from jaxbound._models.baselines import Constant, Polynomial
from jaxbound._models.model import Model
from jaxbound._models.peaks import Gaussian, GaussianSpot, Lorentzian, Voigt
from jaxbound._models.trends import ExponentialDecay, Hill, Logistic, PowerLaw

__all__ = [
    "Model",
    "constant",
    "exponential_decay",
    "gaussian",
    "gaussian_spot",
    "hill",
    "logistic",
    "lorentzian",
    "polynomial",
    "power_law",
    "voigt",
]


def gaussian(prefix: str = "") -> Model:
    """`height * exp(-((x - center) / width)**2 / 2)`, so `width` is the standard deviation."""
    return Model((Gaussian(prefix),))


def lorentzian(prefix: str = "") -> Model:
    """`height / (1 + ((x - center) / width)**2)`, so `width` is the half width at half height."""
    return Model((Lorentzian(prefix),))


def voigt(prefix: str = "") -> Model:
    """A Gaussian convolved with a Lorentzian, with the value `height` at `center`.

    `width` is the Gaussian's standard deviation, and `lorentzian_width` the Lorentzian's half width
    at half height. Either may be 0.
    """
    return Model((Voigt(prefix),))


def gaussian_spot(prefix: str = "") -> Model:
    """`height` times a Gaussian in x and one in y: `center_x`, `center_y`, `width_x`, `width_y`.

    The widths are standard deviations. `xdata` is a pair `(x, y)` of arrays that give the
    coordinates of every point, as `np.meshgrid`, `np.mgrid` and `np.ogrid` do.
    """
    return Model((GaussianSpot(prefix),))


def exponential_decay(prefix: str = "") -> Model:
    """`height * exp(-rate * x)`."""
    return Model((ExponentialDecay(prefix),))


def logistic(prefix: str = "") -> Model:
    """`height / (1 + exp(-rate * (x - center)))`. With a negative `rate` it falls to 0."""
    return Model((Logistic(prefix),))


def hill(prefix: str = "") -> Model:
    """`height / (1 + (center / x)**exponent)`, for x ≥ 0.

    `center` is the dose with half the effect. With a negative `exponent` the curve falls to 0.
    """
    return Model((Hill(prefix),))


def power_law(prefix: str = "") -> Model:
    """`height * x**exponent`, for x > 0, and for x = 0 if `exponent` is positive."""
    return Model((PowerLaw(prefix),))


def constant(prefix: str = "") -> Model:
    """`offset`, at every point."""
    return Model((Constant(prefix),))


def polynomial(degree: int, prefix: str = "") -> Model:
    """`c0 + c1 * x + c2 * x**2 + ...`, up to the power `degree`."""
    if not hasattr(degree, "__index__"):
        raise TypeError(f"degree must be an integer, but is {degree!r}")
    if degree < 0:
        raise ValueError(f"degree must not be negative, but is {degree}")
    return Model((Polynomial(prefix, operator.index(degree)),))
