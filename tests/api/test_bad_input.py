"""What can be seen while tracing raises an error that names the argument and the entry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import rosenbrock

import jaxbound as jb

TREE = {"rates": np.ones(3), "size": 1.0}


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"fun": 3}, TypeError, "fun must be a function"),
        ({"fun": lambda x: x}, ValueError, r"scalar, but returned shape \(2,\)"),
        ({"fun": lambda x: None}, TypeError, "scalar, but returned NoneType"),
        ({"fun": lambda x: (x[0], x)}, TypeError, "has_aux=True"),
        ({"fun": lambda x: 1j * x[0]}, TypeError, "fun must be real"),
        ({"has_aux": True}, TypeError, "with has_aux=True, fun must return a pair"),
        ({"grad": True}, TypeError, "with grad=True, fun must return a pair"),
        ({"grad": "exact"}, ValueError, "grad must be .* but is 'exact'"),
        ({"grad": lambda x: x[:1]}, ValueError, r"gradient has shape \(1,\)"),
        ({"x0": []}, ValueError, "x0 holds no variables"),
        ({"x0": "start"}, TypeError, "x0 must be real"),
        ({"x0": [1, np.nan]}, ValueError, r"x0\[1\] must be finite"),
        ({"x0": [1, 1j]}, TypeError, "x0 must be real"),
        ({"x0": np.ones(2, np.float16)}, TypeError, "x0 must be float32 or float64"),
        ({"lower": [0, 3], "upper": 2}, ValueError, r"lower\[1\] = 3.0 is above upper\[1\] = 2.0"),
        ({"lower": [0, np.nan]}, ValueError, r"lower\[1\] must be a number"),
        ({"upper": -np.inf}, ValueError, r"upper\[0\] must be a number or inf"),
        ({"lower": [0, 0, 0]}, ValueError, r"lower has shape \(3,\)"),
        ({"lower": [[0], [0]]}, ValueError, r"lower has shape \(2, 1\)"),
        ({"x0": TREE, "lower": [0, 0]}, ValueError, "lower must .* follow the structure"),
        ({"x0": TREE, "lower": {"rate": 0}}, ValueError, "lower names 'rate'.* nearest is 'rates'"),
        (
            {"x0": TREE, "lower": 0, "upper": {"rates": [1, 1, -1], "size": 1}},
            ValueError,
            r"lower\['rates'\]\[2\]",
        ),
        ({"x_scale": [1, 0]}, ValueError, r"x_scale\[1\] must be positive"),
        ({"f_scale": -1}, ValueError, "f_scale must be positive"),
        ({"tol": -1}, ValueError, "tol must not be negative"),
        ({"tol": [1, 1]}, ValueError, "tol must be a scalar"),
        ({"max_iter": 1.5}, ValueError, "max_iter must be a whole number"),
        ({"max_evals": 0}, ValueError, "max_evals must be .* at least 1"),
        ({"method": "newton"}, ValueError, "unknown method 'newton'.*bfgs"),
        ({"method": jb.ActiveSetBFGS}, TypeError, "method must be a name or an instance"),
        ({"method": "lm"}, ValueError, "needs residuals"),
        ({"history": True}, TypeError, "history must be the number of iterations"),
        ({"history": -1}, ValueError, "history must not be negative"),
        ({"callback": "print"}, TypeError, "callback must be a function"),
        ({"warm_start": np.ones(2)}, TypeError, "warm_start must be a Result"),
        ({"bounds": (0, 1)}, TypeError, "bounds"),
    ],
)
def test_minimize(changes, error, message):
    with pytest.raises(error, match=message):
        jb.minimize(**({"fun": rosenbrock, "x0": [1.0, 2.0]} | changes))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"residual": lambda x: x[:0]}, ValueError, "residual returned no values"),
        ({"loss": "l2"}, ValueError, "loss must be one of linear, .* but is 'l2'"),
        ({"loss": "poisson"}, ValueError, "use curve_fit"),
        ({"loss_scale": 2}, ValueError, "loss_scale has no effect"),
        ({"loss": "huber", "loss_scale": 0}, ValueError, "loss_scale must be positive"),
        ({"jac": "2-point"}, ValueError, "jac must be"),
        ({"jac": lambda x: jnp.ones((3, 2))}, ValueError, r"Jacobian has shape \(3, 2\)"),
    ],
)
def test_least_squares(changes, error, message):
    with pytest.raises(error, match=message):
        jb.least_squares(**({"residual": jnp.sin, "x0": [1.0, 2.0]} | changes))


def test_concrete_bounds_are_checked_under_jit():
    with pytest.raises(ValueError, match=r"lower\[0\] = 1.0 is above"):
        jax.jit(lambda x0: jb.minimize(rosenbrock, x0, lower=1, upper=0))(np.ones(2))


def test_callback_is_refused_on_a_batch():
    with pytest.raises(ValueError, match="history=N"):
        jax.vmap(lambda x0: jb.minimize(rosenbrock, x0, callback=print))(np.ones((3, 2)))
