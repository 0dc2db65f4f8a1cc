"""Learn how weather changes survey effort, through the leave-one-out loss.

Sightings are Poisson in hours x detectability x abundance. A small network gives the
detectability, and so the exposure; kriging supplies the abundance.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpck as pck

rng = np.random.default_rng(0)
coords, hours, wind = (
    rng.uniform(0, 10, (150, 2)),
    rng.uniform(10, 40, 150),
    rng.uniform(-1, 1, (150, 1)),
)
detectability = np.exp(-1.5 * np.maximum(wind[:, 0], 0))
sightings = rng.poisson(
    hours * detectability * (2 + np.sin(coords[:, 0] / 2) * np.cos(coords[:, 1] / 2))
)
model = pck.LMC([pck.Matern(scale=2.0, nu=1.5)], sills=[0.2])
optimizer = optax.adam(0.03)


def relative_effort(network):
    # Only ratios of effort can be learnt, so its level is pinned.
    log_effort = jax.vmap(network)(wind)
    return jnp.exp(log_effort - log_effort.mean())


def deviance(network):
    data = pck.Counts(coords, sightings, hours * relative_effort(network))
    return pck.condition(model, data).cross_validate().scores["deviance"]


@eqx.filter_jit
def step(network, state):
    loss, gradient = eqx.filter_value_and_grad(deviance)(network)
    update, state = optimizer.update(gradient, state)
    return eqx.apply_updates(network, update), state, loss


network = eqx.nn.MLP(1, "scalar", width_size=8, depth=1, activation=jnp.tanh, key=jax.random.key(0))
state, losses = optimizer.init(eqx.filter(network, eqx.is_array)), []
for _ in range(150):
    network, state, loss = step(network, state)
    losses.append(float(loss))
agreement = np.corrcoef(relative_effort(network), detectability)[0, 1]
print(
    f"deviance {losses[0]:.2f} -> {losses[-1]:.2f}; correlation with the true effort "
    f"{agreement:.3f}"
)
