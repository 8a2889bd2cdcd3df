"""`AskTell`: a solve whose loop is the user's."""

import os
from copy import deepcopy
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxbound._api.methods import as_method
from jaxbound._api.setup import Setup
from jaxbound._api.tracing import Objective
from jaxbound._api.variables import Variables, flatten_start
from jaxbound._black_box.journal import Journal
from jaxbound._core.evaluation import Needs
from jaxbound._core.method import Method
from jaxbound._core.passengers import is_array
from jaxbound._core.result import Result
from jaxbound._engines.host import Answer, Point
from jaxbound._evaluate.function import Function
from jaxbound._evaluate.outputs import Convention
from jaxbound._evaluate.residuals import ResidualObjective
from jaxbound._evaluate.scalar import ScalarObjective


class AskTell:
    """A solve that asks for one point at a time, and is told the value there.

    The options are those of `minimize`, and the default method is `"bobyqa"`, or with constraints
    `"tolmin"` or `"sqp"`. A method that needs gradients takes differences, unless it is told one
    with the first value and all later ones. `"lm"` is told the residuals, and perhaps their
    Jacobian. A nonlinear constraint must be a JAX function.

    With a `journal`, what was told in an earlier run is replayed at once. The file stays locked
    until the solve is done or closed; it can be used in a `with` statement.
    """

    def __init__(
        self,
        x0: Any,
        *,
        lower: Any = None,
        upper: Any = None,
        constraints: Any = None,
        method: str | Method[Any] | None = None,
        tol: ArrayLike | None = None,
        max_iter: ArrayLike | None = None,
        max_evals: ArrayLike | None = None,
        x_scale: Any = None,
        f_scale: ArrayLike | None = None,
        history: int = 0,
        warm_start: Result | None = None,
        journal: str | os.PathLike[str] | None = None,
    ) -> None:
        # The solve is set up again at the first `tell`, when the caller's arrays may have changed.
        kept = {id(one): one for one in flatten_start("x0", x0)[0].passengers if not is_array(one)}
        variables = Variables.check("x0", *deepcopy((x0, lower, upper, x_scale, constraints), kept))
        if method is None:
            default = "bobyqa" if constraints is None else "tolmin"
            default = default if variables.nonlinear is None else "sqp"
            method = warm_start.method if isinstance(warm_start, Result) else default
        method = as_method(method)
        self._needs = method.needs
        self._check = partial(
            Setup.check,
            variables,
            is_black_box=True,
            has_residuals=method.needs is Needs.GAUSS_NEWTON,
            method=method,
            tol=tol,
            max_iter=max_iter,
            max_evals=max_evals,
            f_scale=f_scale,
            callback=None,
            history=history,
            warm_start=warm_start,
        )
        self._wide = jax.enable_x64.value
        self._was_asked = self._was_told = False
        self._begin(shape=(), is_supplied=method.needs is not Needs.VALUE)
        self._journal = None if journal is None else Journal(journal, self._setup.layout)
        if self._journal is not None:
            self._journal.open(())
            self._replay()

    @property
    def done(self) -> bool:
        """Whether the solve has ended."""
        return self._point is None

    def ask(self) -> Any:
        """The point to evaluate, as NumPy arrays in the structure of `x0`."""
        if self._point is None:
            raise RuntimeError("the solve has ended, so there is nothing to ask; read result()")
        self._was_asked = True
        point: Any = self._point.copy()
        return self._setup.layout.point(point)

    def tell(self, value: Any, grad: Any = None) -> None:
        """Give the objective at the point that was asked for. NaN marks a failed evaluation."""
        if self._point is None or not self._was_asked:
            raise RuntimeError(
                "the solve has ended" if self.done else "tell() must follow ask(), once for each"
            )
        is_scalar = self._needs is not Needs.GAUSS_NEWTON
        convention = Convention("the objective", self._setup.layout, None, False, is_scalar)
        with jax.enable_x64(self._wide):
            output = np.array(convention.output(value))
            columns = None if grad is None else np.array(convention.columns(grad, output.shape))
        self._admit((output, columns))
        if self._journal is not None:
            self._journal.record(self._point, (output, columns))
        self._was_asked = False
        self._send((output, columns))
        self._replay()

    def result(self) -> Result:
        """The result so far, whose status is `RUNNING` until the solve is done."""
        with jax.enable_x64(self._wide):
            return self._setup.present(self._loop.outcome())

    def close(self) -> None:
        """Release the journal."""
        if self._journal is not None:
            self._journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _begin(self, shape: tuple[int, ...], is_supplied: bool) -> None:
        """Set the solve up. Its first point depends on neither argument."""
        function = Function(None, shape)
        objective: Objective = ScalarObjective(function)
        if self._needs is Needs.GAUSS_NEWTON:
            objective = ResidualObjective(function, "linear", 1.0)
        with jax.enable_x64(self._wide):
            self._setup = self._check(derivative=True if is_supplied else None)
            self._loop = self._setup.by_hand(objective, shape)
        self._form = shape, is_supplied
        self._restart_dialogue()

    def _restart_dialogue(self) -> None:
        self._dialogue = self._loop.dialogue()
        self._point: Point | None = next(self._dialogue, None)

    def _admit(self, answer: Answer) -> None:
        """The first answer settles the form of all."""
        shape, is_supplied = form = answer[0].shape, answer[1] is not None
        if form != self._form and not self._was_told:
            self._begin(shape, is_supplied)
        if shape != self._form[0]:
            raise ValueError(f"value has shape {shape}, but the first had shape {self._form[0]}")
        if is_supplied != self._form[1]:
            raise ValueError("grad must be told with every value or with none")

    def _send(self, answer: Answer) -> None:
        self._was_told = True
        try:
            with jax.enable_x64(self._wide):
                self._point = self._dialogue.send(answer)
        except StopIteration:
            self._point = None
        except BaseException:  # Ctrl-C ends a generator, but need not end the solve.
            self._restart_dialogue()
            raise

    def _replay(self) -> None:
        while self._journal is not None and self._point is not None:
            is_settled = self._was_told or self._needs is Needs.VALUE
            answer = self._journal.replay(self._point, self._form[1] if is_settled else None)
            if answer is None:
                return
            self._admit(answer)
            self._send(answer)
        self.close()
