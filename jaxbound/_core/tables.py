"""A fit as a pandas `DataFrame` or an xarray `Dataset`."""

import importlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxbound._core.host_arrays import on_host
from jaxbound._core.names import by_name, entries_by_name
from jaxbound._core.status import SMOOTH_FUN, Status
from jaxbound._core.warning import warn

if TYPE_CHECKING:
    from jaxbound._core.result import Fit

_FIGURES = "status", "success", "chi2", "reduced_chi2", "dof", "aic", "bic", "level", "nit", "nfev"
_UNLISTED: dict[str, Any] = dict.fromkeys(
    ["grad", "aux", "bound_multipliers", "history", "residual", "cov"]
)


def to_dataframe(fit: "Fit") -> Any:
    pandas = _imported("pandas", "to_dataframe")
    fit = _listed_part("to_dataframe", fit)
    batch, contents = fit.status.shape, _Contents(fit, entries_by_name)
    columns = {name: values for name, _, values in contents.variables()}
    if contents.coords is None:
        names, axes = contents.dims or [None], [range(size) for size in batch or (1,)]
        index = pandas.MultiIndex.from_product(axes, names=names)
        index = index if len(axes) > 1 else pandas.RangeIndex(len(index), name=names[0])
    else:
        # A variable of its own tells the dataset of dimensions that have no coordinate.
        anchor = contents.claim("anchor")
        grid = contents.coords.to_dataset().assign({anchor: (contents.dims, fit.status)})
        index = grid.coords.to_index(contents.dims) if batch else pandas.RangeIndex(1)
        sizes = dict(zip(contents.dims, batch, strict=True))
        for name, coordinate in contents.coords.items():
            if name not in index.names and name not in sizes:
                columns[name] = coordinate.variable.set_dims(sizes).values
    return pandas.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)


def to_xarray(fit: "Fit") -> Any:
    xarray = _imported("xarray", "to_xarray")
    fit = _listed_part("to_xarray", fit, keep_lazy=True)
    contents, rank = _Contents(fit, by_name), fit.status.ndim
    listed = list(contents.variables())
    own_dims: dict[str | None, list[str]] = {
        name: [contents.claim(f"{name}_dim_{axis}") for axis in range(values.ndim - rank)]
        for name, values in contents.parameters.items()
    }
    variables = {}
    for name, source, values in listed:
        dims = [*contents.dims, *own_dims.get(source, [])]
        # NumPy's views of JAX's arrays are read-only, and users edit their datasets.
        variables[name] = xarray.Variable(dims, values.copy())
        if values is fit.status:  # As the CF conventions describe codes.
            variables[name].attrs["flag_values"] = [int(status) for status in Status]
            variables[name].attrs["flag_meanings"] = " ".join(status.name for status in Status)
    return xarray.Dataset(variables, contents.coords, {"method": fit.method})


def _listed_part(purpose: str, fit: "Fit", keep_lazy: bool = False) -> "Fit":
    details = {name: value for name, value in fit.details.items() if name == SMOOTH_FUN}
    listed = on_host(purpose, replace(fit, details=details, **_UNLISTED), keep_lazy=keep_lazy)
    return replace(listed, _labels=fit._labels)


class _Contents:
    """Deals out names: to the parameters first, then to the user's labels, then to the rest."""

    def __init__(self, fit: "Fit", split: Callable[..., dict[str, Any]]) -> None:
        rank = fit.status.ndim
        self._fit = fit
        self._split = lambda tree: split(tree, rank, fit._positions)
        self.parameters = self._split(fit.x)
        if _size(self.parameters) != _size(fit.x):
            raise ValueError(f"two parameters have the same name, among {list(self.parameters)}")
        self._taken: set[Hashable] = set(self.parameters)
        self.coords: Any = None
        labels = fit._labels
        if labels is None:
            self.dims: list[Hashable] = [self.claim(f"dim_{axis}") for axis in range(rank)]
            return
        theirs = dict.fromkeys([*labels.dims, *labels.coords])
        self._taken.update(theirs)
        renamed = {name: self.claim(str(name)) for name in theirs if name in self.parameters}
        for old, new in renamed.items():
            warn(f"{old!r} names a parameter, so the data's {old!r} is called {new!r} here")
        self.dims = [renamed.get(dim, dim) for dim in labels.dims]
        coords = labels.coords.to_dataset()
        present = {*coords.dims, *coords.coords}
        self.coords = coords.rename({old: renamed[old] for old in renamed if old in present}).coords

    def claim(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def variables(self) -> Iterator[tuple[str, str | None, Any]]:
        """Each one's name, the parameter that it describes if any, and its values."""
        fit = self._fit
        yield from ((name, name, values) for name, values in self.parameters.items())
        trees = {"stderr": fit.stderr}
        if fit.interval is not None:
            trees["low"], trees["high"] = fit.interval
        for suffix, tree in trees.items():
            for name, values in self._split(tree).items():
                yield self.claim(f"{name}_{suffix}"), name, values
        for name in _FIGURES:
            if (values := getattr(fit, name)) is not None:
                yield self.claim(name), None, values


def _size(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _imported(package: str, purpose: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(f"{purpose} needs {package}: pip install {package}") from error
