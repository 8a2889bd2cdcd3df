"""Steer a pendulum by model-predictive control, and tune the controller by gradient descent.

At each step the controller plans its torques over a short horizon, with a limit on the speed at
every point of the plan, and applies the first. Each solve starts from the one before. The cost of
the whole closed loop is differentiated in the weights of the plan's cost.
"""

import jax
import jax.numpy as jnp
from jax import lax

import jaxbound as jb

HORIZON, STEPS, INTERVAL = 10, 30, 0.1
MOST_TORQUE, MOST_SPEED = 12.0, 1.5
START = jnp.array([1.5, 0.0])  # The angle from upright, and its speed.


def advance(state, torque):
    angle, speed = state
    speed += INTERVAL * (9.81 * jnp.sin(angle) - 0.1 * speed + torque)
    return jnp.array([angle + INTERVAL * speed, speed])


def predict(torques, state):
    return lax.scan(lambda old, torque: (advance(old, torque),) * 2, state, torques)[1]


def plan(torques, state, log_weights, earlier=None):
    def cost(torques, state):
        return jnp.sum(predict(torques, state) ** 2 @ jnp.exp(log_weights)) + torques @ torques

    speeds = jb.NonlinearConstraint(
        lambda torques, state: predict(torques, state)[:, 1], -MOST_SPEED, MOST_SPEED
    )
    limits = {"lower": -MOST_TORQUE, "upper": MOST_TORQUE, "constraints": speeds}
    return jb.minimize(cost, torques, (state,), **limits, warm_start=earlier)


def closed_loop(log_weights):
    def step(carry, _):
        state, earlier = carry
        result = plan(jnp.append(earlier.x[1:], earlier.x[-1]), state, log_weights, earlier)
        state = advance(state, result.x[0])
        return (state, result), (state, result.x[0], result.success)

    first = plan(jnp.zeros(HORIZON), START, log_weights)
    states, torques, success = lax.scan(step, (START, first), length=STEPS)[1]
    return jnp.mean(states[:, 0] ** 2 + 1e-3 * torques**2), (states, success)


tune = jax.jit(jax.value_and_grad(closed_loop, has_aux=True))
log_weights, losses = jnp.log(jnp.array([30.0, 30.0])), []
for _ in range(10):
    (loss, (states, success)), gradient = tune(log_weights)
    assert success.all()
    assert jnp.abs(states[:, 1]).max() <= MOST_SPEED * (1 + 1e-5)
    log_weights -= 0.3 * gradient / jnp.linalg.norm(gradient)
    losses.append(float(loss))

print(f"cost of the closed loop: {losses[0]:.3f} at first, {losses[-1]:.3f} after tuning")
print(f"weights: {jnp.exp(log_weights)}; last angle: {states[-1, 0]:.3f}")
print(f"top speed: {jnp.abs(states[:, 1]).max():.4f}")
assert losses[-1] < 0.9 * losses[0]
assert abs(states[-1, 0]) < 0.05
