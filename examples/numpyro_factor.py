"""Use the likelihood as a factor in a NumPyro model, beside a run that samples the field too.

The Laplace approximation integrates the field out, so NUTS explores four parameters in place of
sixty-four. Both runs have the same priors, and should give the same posterior.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxpck as pck

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
coords, people, x = rng.uniform(0, 10, (60, 2)), rng.integers(200, 2000, 60), rng.normal(size=60)
truth = pck.LMC([pck.Exponential(2.0)], [0.3])
field = np.asarray(pck.simulate.gaussian(jax.random.key(0), truth, coords))[:, 0]
cases = rng.poisson(people * np.exp(-5 + 0.4 * x + field))
data, distances = (
    pck.Counts(coords, cases, people),
    np.linalg.norm(coords[:, None] - coords, axis=-1),
)
# The vector holds the log scale and the log standard deviation. Their priors centre on a guess.
guess, to_model = pck.LMC([pck.Exponential(1.5)], [0.25]).unconstrained()


def parameters():
    vector = numpyro.sample("vector", dist.Normal(guess, 0.7))
    coefficients = numpyro.sample("coefficients", dist.Normal(jnp.array([-5.0, 0.0]), 2.0))
    return to_model(vector), coefficients


def marginal():
    model, coefficients = parameters()
    likelihood = pck.lognormal.log_likelihood(model, data, coefficients[None], covariates=x)
    numpyro.factor("counts", likelihood)


def full():
    model, (intercept, slope) = parameters()
    covariance = model.covariance(distances)[..., 0, 0]
    log_risk = numpyro.sample(
        "log_risk", dist.MultivariateNormal(intercept + slope * x, covariance)
    )
    numpyro.sample("counts", dist.Poisson(people * jnp.exp(log_risk)), obs=cases)


def posterior(model, draws):
    sampler = NUTS(model, init_strategy=numpyro.infer.init_to_median)
    run = MCMC(sampler, num_warmup=400, num_samples=draws, progress_bar=False)
    run.run(jax.random.key(1))
    return np.hstack([run.get_samples()[name] for name in ("vector", "coefficients")])


draws = {"Laplace": posterior(marginal, 1500), "full": posterior(full, 3000)}
for column, term in enumerate(["log scale", "log deviation", "intercept", "slope"]):
    cells = (
        f"{name} {x[:, column].mean():6.2f} ({x[:, column].std():.2f})" for name, x in draws.items()
    )
    print(f"{term:14}", *cells)
