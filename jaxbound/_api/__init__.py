"""`minimize` and `least_squares`: check the input, flatten it, call an engine, unflatten."""

import jaxbound._implicit  # noqa: F401  Makes a solve differentiable.
