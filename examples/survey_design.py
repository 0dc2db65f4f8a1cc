"""Place four new survey sites by descending the mean kriging variance.

The variance does not depend on the values, so the new sites need none.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpck as pck

existing = np.random.default_rng(0).uniform(0, [5, 10], (20, 2))  # the east is unsurveyed
model = pck.LMC([pck.Exponential(scale=3.0)], sills=[0.3])
region = pck.Grid(bounds=(0, 0, 10, 10), shape=(15, 15))
optimizer = optax.adam(0.15)


def mean_variance(new):
    # Each site is planned with an exposure of 20, and the risk is expected to be near 1.
    coords = jnp.concatenate([existing, new])
    data = pck.Counts(coords, np.full(len(coords), 20), exposure=20)
    return pck.cokrige(model, data, region).variance.mean()


@jax.jit
def step(new, state):
    loss, gradient = jax.value_and_grad(mean_variance)(new)
    update, state = optimizer.update(gradient, state)
    return optax.apply_updates(new, update), state, loss


new = jnp.array([[4.0, 4.0], [4.0, 6.0], [5.0, 4.5], [5.0, 5.5]])
state, losses = optimizer.init(new), []
for _ in range(80):
    new, state, loss = step(new, state)
    losses.append(float(loss))
print(f"mean variance {losses[0]:.3f} -> {losses[-1]:.3f}, with new sites at\n{np.round(new, 1)}")
