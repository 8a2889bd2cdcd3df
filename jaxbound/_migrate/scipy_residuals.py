"""The `fun` and `jac` of SciPy's `least_squares`, as a solve takes them and a result shows them."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.sparse import csr_array, diags_array, issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxbound._black_box.black_box import BlackBox, black_box
from jaxbound._black_box.untraced import Floats, in_float64, on_host
from jaxbound._core.options import is_traced, library_for
from jaxbound._core.request import Request
from jaxbound._core.result import Result
from jaxbound._diagnose.slopes import Slopes
from jaxbound._evaluate.function import Function
from jaxbound._migrate.foreign import with_autodiff
from jaxbound._migrate.recent import Recent
from jaxbound._migrate.scipy_options import DIFFERENCES


class Residuals:
    """Complex residuals become their real parts followed by their imaginary parts.

    Attributes:
        values: The residuals at a point, on the host.
        function: The `residual` of the native `least_squares`.
        derivative: Its `jac`.
        cost: The most calls that a point and its Jacobian take.
    """

    def __init__(
        self, fun: Any, jac: Any, args: Any, kwargs: dict[str, Any], x0: Floats, sparsity: Any
    ) -> None:
        self._fun, self._jac, self._args, self._kwargs = fun, jac, args, kwargs
        self._is_complex = False
        self._form: Callable[[Floats], Any] = np.asarray
        self.values = Recent(lambda x: np.array(on_host(self._residual)(x), float))
        self._supplied = Recent(on_host(self._jacobian))
        self._shape = self.values(x0).size, x0.size
        self.function: Any = black_box(self.values)
        self.derivative: Any = self._supplied
        self.cost = 1
        if callable(jac):
            return
        if sparsity is not None:
            self._require_shape("jac_sparsity", np.shape(sparsity))
            self._form = csr_array
        self.function = with_autodiff(self._either, None, x0.size, inspect.unwrap(fun))
        self.derivative = None
        if isinstance(self.function, BlackBox):
            self.derivative = DIFFERENCES.get(jac, DIFFERENCES["3-point"])
            self.cost = 1 + 2 * x0.size

    def counts(self, result: Result) -> dict[str, int]:
        """SciPy does not count the calls for differences."""
        if callable(self._jac):
            return {"nfev": self.values.calls, "njev": self._supplied.calls}
        return {"nfev": int(result.ngev), "njev": int(result.ngev)}

    def jacobian(self, result: Result, lower: Floats, upper: Floats, weights: Floats) -> Any:
        """At the solution, with weighted rows, and sparse or an operator if SciPy's would be."""
        x = np.array(result.x)
        if callable(self._jac):
            matrix = self._supplied(x)
        elif isinstance(self.function, BlackBox):
            matrix = Slopes(self.function, x, lower, upper).jacobian
        else:
            traced = Function.trace(lambda x: (self._residual(x), (None, None)), x, None)
            if result.method != "lm":  # It is too large to form.
                return aslinearoperator(diags_array(weights)) @ _as_operator(traced, x)
            matrix = np.array(jax.jit(lambda x: traced.with_jacobian(Request(x)).columns)(x)).T
        return self._form(matrix * weights[:, None])

    def _either(self, x: Any) -> Any:
        return self._residual(x) if is_traced(x) else self.values(x)

    def _residual(self, x: Any) -> Any:
        array = stacked(self._fun(x, *self._args, **self._kwargs))
        if array.ndim > 1:
            raise ValueError(f"fun must return at most one dimension, not shape {array.shape}")
        self._is_complex |= array.dtype.kind == "c"
        return self._real_rows(array.reshape(-1))

    def _jacobian(self, x: Floats) -> Floats:
        given = self._jac(x, *self._args, **self._kwargs)
        if issparse(given) or isinstance(given, LinearOperator):
            self._form = csr_array if issparse(given) else aslinearoperator
        matrix = dense(given)
        self._require_shape("what jac returns", matrix.shape)
        if matrix.dtype.kind == "c" and not self._is_complex:
            raise ValueError("jac returns complex numbers, but the residuals are real")
        return np.array(self._real_rows(matrix), float)

    def _real_rows(self, array: Any) -> Any:
        if not self._is_complex:
            return array
        return library_for(array).concatenate([array.real, array.imag])

    def _require_shape(self, name: str, shape: tuple[int, ...]) -> None:
        wanted = self._shape[0] // (1 + self._is_complex), self._shape[1]
        if (1, 1, *shape)[min(len(shape), 2) :] != wanted:
            raise ValueError(
                f"{name} must have shape {wanted}, a row for each residual and a column for each "
                f"variable, but has shape {shape}"
            )


def stacked(returned: Any) -> Any:
    return library_for(returned).asarray(returned)


def dense(matrix: Any) -> Any:
    if isinstance(matrix, LinearOperator):
        return matrix @ np.eye(matrix.shape[1])
    return np.atleast_2d(matrix.toarray() if issparse(matrix) else np.asarray(matrix))


def _as_operator(function: Function, x: Floats) -> Any:
    def residual(x: Any) -> Any:
        return function.value(Request(x)).output

    output, pull_back = jax.vjp(residual, x)
    return LinearOperator(
        (output.size, x.size),
        matvec=in_float64(lambda v: np.array(jax.jvp(residual, (x,), (v.ravel() * 1.0,))[1])),
        rmatvec=in_float64(lambda v: np.array(pull_back(v.ravel() * 1.0)[0])),
        dtype=np.float64,
    )
