"""Place six new survey sites so that they tell most about a region's total number of cases.

`with_planned` gives the variance that a design is expected to leave, and its gradient. A study then
carries out the survey many times, to see whether that expectation holds.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpck as pck

rng = np.random.default_rng(0)
existing = rng.uniform(0, [5, 10], (30, 2))  # the east is unsurveyed
model = pck.LMC([pck.Exponential(scale=3.0)], sills=[0.2])
risk = pck.simulate.log_gaussian(jax.random.key(0), model, existing, mean=np.log(0.01))
counts = rng.poisson(1000 * risk[:, 0])
fitted = pck.lognormal.condition(model, pck.Counts(existing, counts, exposure=1000))

region, people = pck.Grid(bounds=(0, 0, 10, 10), shape=(15, 15)), 500  # in each cell
EXPOSURE, optimizer = 2000, optax.adam(0.15)


def variance_left(new):
    return fitted.with_planned(new, EXPOSURE).total(region, people).variance[0]


@jax.jit
def step(new, state):
    loss, gradient = jax.value_and_grad(variance_left)(new)
    update, state = optimizer.update(gradient, state)
    return optax.apply_updates(new, update), state, loss


# Descent finds a local optimum, and a site that starts among the old ones can stay trapped there.
new = jnp.array(rng.uniform([4.5, 4], [5, 6], (6, 2)))
state, losses = optimizer.init(new), []
for _ in range(80):
    new, state, loss = step(new, state)
    losses.append(float(loss))
new, today = np.asarray(new), fitted.total(region, people)
print(f"The new sites are at\n{new.round(1)}")

# Each replicate draws a risk that agrees with the present counts, and surveys the new sites.
sample = pck.simulate.sampler(fitted, np.vstack([new, region.coords]))
sites, exposure = np.vstack([existing, new]), np.repeat([1000, EXPOSURE], [30, 6])


def squared_error(key):
    field, survey = jax.random.split(key)
    at_new, at_cells = jnp.split(sample(field), [6])
    found = pck.simulate.counts(survey, at_new, EXPOSURE)[0]
    data = pck.Counts(sites, jnp.append(counts, found), exposure)
    total = pck.lognormal.condition(model, data).total(region, people, variance=False)
    return (total.mean[0] - people * at_cells.sum()) ** 2


study = pck.study.run(squared_error, replicates=4000).summary()
print(f"The total is {today.mean[0]:.0f} cases, with a variance of {today.variance[0]:.0f}.")
print(f"The first design would leave {losses[0]:.0f}, and the best {losses[-1]:.0f}.")
print(f"In the study the mean squared error is {study.mean:.0f} ± {study.standard_error:.0f}.")
