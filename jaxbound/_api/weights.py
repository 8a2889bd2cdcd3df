"""Checking and flattening the weights of an L1 term."""

from typing import Any

import numpy as np

from jaxbound._api.variables import per_variable, require
from jaxbound._core.layout import Layout


def flatten_l1(layout: Layout, l1: Any) -> Any:
    if l1 is None:
        return None
    weights = per_variable("l1", l1, layout, absent=0.0)
    require(layout, "l1", weights, lambda w: (w >= 0) & (w < np.inf), "must be finite, 0 or more")
    return weights
