"""The guard against a solve that cannot fit allows for what XLA plans."""

import jax
import numpy as np
import pytest

import jaxpck as pck
from jaxpck._core.methods import from_all

N = 1024
RNG = np.random.default_rng(0)
COORDS, COLUMN = RNG.uniform(0, 30, (N, 2)), RNG.normal(size=N)
COUNTS = RNG.poisson(5, N).astype(float)


def model():
    return pck.LMC([pck.Nugget(), pck.Exponential(2.0)], [0.1, 0.5])


def areal(data):
    homes = pck.areal.Support(np.vstack([COORDS, COORDS + 0.1]), 1, 2 * [*range(N)])
    return pck.areal.condition(model(), data, homes, memory=1e6).predict(COORDS[:8])


JOBS = {
    "linear": lambda data: pck.condition(model(), data).cross_validate(),
    "lognormal": lambda data: pck.lognormal.condition(model(), data).predict(COORDS[:8]),
    "likelihood": lambda data: pck.trend.fit(data, COLUMN, None, 8, likelihood="gaussian").model,
    "bootstrap": lambda data: pck.simulate.bootstrap(
        jax.random.key(0), pck.condition(model(), data), 2
    ).predict(COORDS[:8]),
    "areal": areal,
}


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS)
def test_a_job_is_refused_where_its_plan_would_not_fit(job, monkeypatch):
    def compiled():
        run = jax.jit(lambda counts: JOBS[job](pck.Counts(COORDS, counts, 1.0)))
        return run.lower(COUNTS).compile()

    planned = compiled().memory_analysis().temp_size_in_bytes
    monkeypatch.setattr(from_all, "available_memory", lambda: planned)
    with pytest.raises(MemoryError, match="needs about"):
        compiled()
