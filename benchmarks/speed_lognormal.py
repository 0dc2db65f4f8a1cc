"""The speed of log-Gaussian cokriging: a cell beside the linear method, a fit beside NUTS.

    python -m benchmarks.speed_lognormal [cells] [nuts]

NUTS samples the same model, with weak priors, in the centred form that suits large counts.
It starts at our estimate, and makes one short chain or as much of it as fits in five minutes,
so the ratio is a lower bound.
"""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxpck as pck
from benchmarks import harness
from jaxpck._core.runtime.linalg import gaussian_parts
from jaxpck.study import _paper as paper

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", pck.JaxpckWarning)
WARMUP = DRAWS = 150
PATIENCE = 300  # seconds


def cells():
    for label, sites, side, neighbors in [
        ("all the data", 400, 20, None),
        ("16 neighbours", 10_000, 100, 16),
        ("16 shared neighbours", 10_000, 100, pck.Nearest(16, shared=True)),
    ]:
        data = harness.as_counts(harness.workload(sites, side))
        grid = pck.Grid((0, 0, side, side), (1000, 1000))
        fitted = [m.condition(harness.model(), data, neighbors) for m in (pck, pck.lognormal)]
        times = [
            [harness.timed(lambda f=f, g=grid: f.predict(g), 0)[0] for f in fitted]
            for _ in range(3)
        ]
        linear, log = np.min(times[1:], axis=0)
        print(f"{label}: linear {linear:.1f}, log {log:.1f} µs a cell, ratio {log / linear:.2f}")


def nuts():
    import numpyro
    from numpyro import distributions as dist

    order = np.random.default_rng(0).permutation(400)
    data, _ = paper.draw(jax.random.key(0), paper.Scenario(0.0, 0), order)
    data = pck.Counts(data.coords, data.counts, data.exposure)
    structures = [pck.Exponential(), pck.Spherical()]
    first, seconds, fitted = harness.timed(
        lambda: pck.lognormal.fit(data, structures, calibrate=False)
    )
    print(f"jaxpck: {seconds:.2f} s, or {first:.1f} with compilation", flush=True)

    variable, row = np.nonzero(paper.OBSERVED.T)
    h, member = harness.distances(data.coords[row]), np.eye(2)[variable]
    counts, exposure = (np.asarray(x)[row, variable] for x in (data.counts, data.exposure))
    # In units of each count's own noise, so that the sampler's first metric is already good.
    centre, unit = np.log((counts + 0.5) / exposure), (counts + 0.5) ** -0.5

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 10).expand([2]))
        scales = numpyro.sample("scales", dist.LogNormal(1, 1.5).expand([2]))
        entries = numpyro.sample("entries", dist.Normal(0, 2).expand([2, 3]))
        white = numpyro.sample(
            "white", dist.ImproperUniform(dist.constraints.real, (), h.shape[:1])
        )
        roots, log_risk = member @ entries[:, [[0, 1], [1, 2]]], centre + unit * white
        covariance = sum(
            root @ root.T * s.correlation(h / scale)
            for root, s, scale in zip(roots, structures, scales, strict=True)
        )
        size, square = gaussian_parts(covariance, (log_risk - member @ mean)[:, None])
        numpyro.factor("field", -(size + square[0, 0]) / 2)
        numpyro.sample("counts", dist.Poisson(exposure * jnp.exp(log_risk)), obs=counts)

    values, axes = np.linalg.eigh(fitted.model.sills)
    roots = axes * np.sqrt(np.maximum(values, 1e-3))[:, None] @ axes.mT
    start = {
        "mean": fitted.coefficients[:, 0],
        "scales": np.array([s.scale for s in fitted.model.structures]),
        "entries": roots[:, [0, 0, 1], [0, 1, 1]],
        "white": 0 * centre,
    }
    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_value(values=start))
    begun, step = time.perf_counter(), jax.jit(lambda state: kernel.sample(state, (), {}))
    state, steps = kernel.init(jax.random.key(0), WARMUP, None, (), {}), []
    while len(steps) < WARMUP + DRAWS and time.perf_counter() - begun < PATIENCE:
        state = step(state)
        steps.append(int(state.num_steps))
    spent = time.perf_counter() - begun
    print(f"NUTS: {len(steps)} of {WARMUP} + {DRAWS} draws, {sum(steps)} gradients, {spent:.0f} s")
    print(f"ratio {spent / seconds:.0f}, or {spent / first:.0f} with our compilation")


if __name__ == "__main__":
    print(harness.hardware())
    harness.run_sections(cells, nuts)
