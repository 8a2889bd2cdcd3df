"""BOBYQA: minimisation in a box from values alone.

Powell (2009), The BOBYQA algorithm for bound constrained optimization without derivatives,
report DAMTP 2009/NA06.

    method         the options, and the state machine
    run            one run of the iteration, down to the last rho
    axes           the first samples, two along each axis
    interpolation  the points, and the inverse of their interpolation matrix
    model          the quadratic through the points
    trust_step     the step that lowers the model
    geometry       the step that keeps the interpolation well conditioned
    region         the radii, and their rules
    rescue         a new inverse, when rounding has spoilt the old one
"""

from jaxbound._methods.bobyqa.method import Bobyqa

__all__ = ["Bobyqa"]
