"""Do the bootstrap's intervals cover? 200 data sets of 40 counts, 60 refits each.

python -m benchmarks.bootstrap
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpck as pck

jax.config.update("jax_enable_x64", True)
POINTS = np.random.default_rng(0).uniform(0, 12, (80, 2))
LOG_RISK = pck.LMC([pck.Exponential(2.0)], [0.1])


def replicate(key):
    field, cases, refits = jax.random.split(key, 3)
    risk = pck.simulate.log_gaussian(field, LOG_RISK, POINTS, -0.05)[:, 0]
    data = pck.Counts(POINTS[:40], pck.simulate.counts(cases, risk[:40], 30)[0], 30)
    cokriger = pck.fit(data, [pck.Exponential()], calibrate=False)
    boot = pck.simulate.bootstrap(refits, cokriger, 60)
    checks = {
        "plug-in prediction": (cokriger.predict(POINTS[40:]).interval(), risk[40:]),
        "bootstrap prediction": (boot.predict(POINTS[40:]).interval(), risk[40:]),
        "sill": (boot.sill_interval(), np.expm1(0.1)),
        "scale": (boot.scale_interval(), 2.0),
    }
    return {
        k: jnp.mean((low <= x) & (x <= high), dtype=float) for k, ((low, high), x) in checks.items()
    }


if __name__ == "__main__":
    print(pck.study.run(replicate, 200, batch_size=1))
