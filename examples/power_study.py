"""The power of a survey of 60 sites to find the effect of a covariate on a spatial risk.

Each replicate simulates counts, and fits the log-Gaussian model as one would to the real ones.
"""

import jax
import numpy as np

import jaxpck as pck

rng = np.random.default_rng(0)
coords, people = rng.uniform(0, 20, (60, 2)), rng.uniform(200, 3000, 60)
poverty = rng.normal(size=60)
model = pck.LMC([pck.Exponential(scale=3.0)], sills=[0.25])


def effect_is_found(key, rate_ratio):
    field, cases = jax.random.split(key)
    level = jax.numpy.log(0.005 * rate_ratio**poverty)
    risk = pck.simulate.log_gaussian(field, model, coords, mean=level[:, None])
    data = pck.Counts(coords, pck.simulate.counts(cases, risk, people)[0], people)
    fitted = pck.lognormal.fit(data, [pck.Exponential()], covariates=poverty)
    slope, error = fitted.estimates.coefficients[0, 1], fitted.estimates.coefficient_errors[0, 1]
    return {"found": abs(slope) > 1.96 * error, "status": fitted.status}


# The rate ratio is an argument, so all four studies share one compiled program.
power = {}
for rate_ratio in (1.0, 1.1, 1.2, 1.3):
    found = pck.study.run(effect_is_found, 1000, args=(rate_ratio,)).summary()["found"]
    power[rate_ratio] = found.mean
    print(f"A rate ratio of {rate_ratio} is found in {found.mean:.1%} ± {found.standard_error:.1%}")
