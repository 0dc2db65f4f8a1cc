"""Learn a warping of the coordinates, by maximising the likelihood of the counts.

The risk changes quickly in the east and slowly in the west, which no stationary covariance can
describe. A small network moves the sites to a plane in which one can (Sampson and Guttorp 1992).
The network, the covariance and the mean are trained together.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpck as pck


def risk(places):
    return 0.01 * np.exp(np.sin(14 * (places[:, 0] / 10) ** 4) + 0.3 * np.cos(places[:, 1] / 4))


rng = np.random.default_rng(0)
coords, targets = rng.uniform(0, 10, (2, 200, 2))
people = rng.integers(1000, 5000, 200)
cases = rng.poisson(people * risk(coords))
stationary = pck.lognormal.fit(pck.Counts(coords, cases, people), [pck.Matern()])
first_vector, to_model = stationary.model.unconstrained()


class WarpedField(eqx.Module):
    """The warping, the covariance in its unconstrained form, and the mean log-risk."""

    network: eqx.nn.MLP
    vector: jax.Array
    coefficients: jax.Array

    def warp(self, places):
        return places + 3 * jax.vmap(self.network)((places - 5) / 3)

    def data(self):
        return pck.Counts(self.warp(coords), cases, people)


def loss(field):
    return -pck.lognormal.log_likelihood(to_model(field.vector), field.data(), field.coefficients)


@eqx.filter_jit
def step(field, state):
    value, gradient = eqx.filter_value_and_grad(loss)(field)
    update, state = optimizer.update(gradient, state)
    return eqx.apply_updates(field, update), state, value


network = eqx.nn.MLP(2, 2, width_size=4, depth=1, activation=jnp.tanh, key=jax.random.key(0))
field = WarpedField(network, first_vector, stationary.coefficients)
optimizer = optax.adam(0.03)
state, losses = optimizer.init(eqx.filter(field, eqx.is_array)), []
for _ in range(200):
    field, state, value = step(field, state)
    losses.append(float(value))

warped = pck.lognormal.condition(to_model(field.vector), field.data())
maps = {"stationary": stationary.predict(targets), "warped": warped.predict(field.warp(targets))}
errors = {name: float(np.std(np.log(x.mean / risk(targets)))) for name, x in maps.items()}
print(f"log-likelihood {float(stationary.estimates.log_likelihood):.1f} -> {-losses[-1]:.1f}")
print("error of the log-risk at new places: {stationary:.3f} -> {warped:.3f}".format(**errors))
