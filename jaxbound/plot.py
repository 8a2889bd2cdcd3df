"""Pictures of results. Each function draws on the axes that it is given, or on new ones.

They need matplotlib, which the extra `plot` installs.
"""

from jaxbound._plot.curve import fit
from jaxbound._plot.maps import parameter_maps, status_map
from jaxbound._plot.path import path
from jaxbound._plot.progress import comparison, convergence

__all__ = ["comparison", "convergence", "fit", "parameter_maps", "path", "status_map"]
