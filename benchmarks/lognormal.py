"""The accuracy of log-Gaussian cokriging, beside the linear method and beside MCMC.

    python -m benchmarks.lognormal [design] [sparse] [blocks]

On the design of Payares-Garcia et al. both methods get the true kinds of structure, and
estimate all sills, scales and means. Standard errors follow the ± sign.
"""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxpck as pck
from benchmarks import designs, harness
from jaxpck.study import _paper as paper

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", pck.JaxpckWarning)

# label, share of joint cases, population, whether the risk is 0.1 + field^2, replicates
SCENARIOS = [
    ("uniform", 0.0, 0, False, 80),
    ("skewed", 0.0, 2, False, 80),
    ("uniform, joint", 0.6, 0, False, 80),
    ("skewed, joint", 0.6, 2, False, 80),
    ("tiny, joint", 0.6, 3, False, 40),
    ("skewed, squared field", 0.0, 2, True, 40),
]


def replicate(key, scenario, squared):
    data, risk = paper._draw_anywhere(key, scenario)
    other = 0.1 + jnp.log(risk) ** 2
    counts = pck.simulate.counts(jax.random.fold_in(key, 1), other, data.exposure)[0]
    counts, truth = jnp.where(squared, counts, data.counts), jnp.where(squared, other, risk)
    data = pck.Counts(data.coords, counts, data.exposure, data.joint, observed=paper.OBSERVED)
    truth, result = truth[paper.KEPT :, 0], {}
    for name, method in {"linear": pck, "log": pck.lognormal}.items():
        fitted = method.fit(data, [pck.Exponential(), pck.Spherical()], calibrate=False)
        prediction = fitted.predict(data.coords[paper.KEPT :])
        lower, upper = prediction.interval()
        inside = 1.0 * ((lower <= truth) & (truth <= upper))
        thirds = jnp.array_split(inside[jnp.argsort(prediction.mean)], 3)
        result[name] = {
            "mspe": jnp.square(prediction.mean - truth).mean(),
            "coverage": jnp.stack([inside.mean(), *(third.mean() for third in thirds)]),
            "negative": (lower < 0).mean(),
        }
    return result


def design():
    print("| Populations | Replicates | Failed | MSPE, linear | MSPE, log | Gain, % | ", end="")
    print("Coverage, linear | Coverage, log: all, low, middle, high | Bounds < 0: linear, log |")
    for seed, (label, rho, population, squared, count) in enumerate(SCENARIOS):
        args = paper.Scenario(rho, population), squared
        study = pck.study.run(replicate, count, seed, args=args, batch_size=1)
        linear, log = (study.summary()[name] for name in ("linear", "log"))
        a, b = (study.results[name]["mspe"][~study.failed] for name in ("linear", "log"))
        ratio = b.mean() / a.mean()
        error = (b - ratio * a).std(ddof=1) / a.mean() / len(a) ** 0.5
        cells = [label, count, study.failed.sum(), show(linear["mspe"]), show(log["mspe"])]
        cells += [f"{100 - 100 * ratio:.0f} ± {100 * error:.0f}"]
        cells += [show(linear["coverage"], 100, 1), show(log["coverage"], 100, 1)]
        cells += [f"{linear['negative'].mean:.0%}, {log['negative'].mean:.0%}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def show(estimate, factor=1, digits=2):
    pairs = zip(np.ravel(estimate.mean), np.ravel(estimate.standard_error), strict=True)
    return ", ".join(f"{factor * m:.{digits}f} ± {factor * s:.{digits}f}" for m, s in pairs)


def sparse():
    """60 sites with about half a case each, and 20 targets, under the true covariance."""
    import numpyro
    from numpyro import distributions as dist

    rng, sill = np.random.default_rng(0), np.array([[1.0, 0.6], [0.6, 0.8]])
    coords = rng.uniform(0, 8, (80, 2))
    field = designs.gaussian_fields(rng, coords, [lambda h: np.exp(-h / 2)], sill[None], 1)[0]
    exposure = rng.uniform(0.1, 0.6, 60)
    counts = rng.poisson(exposure[:, None] * np.exp(field[:60]))
    roots = [np.linalg.cholesky(x) for x in (np.exp(-harness.distances(coords) / 2), sill)]

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 100).expand([2]))
        white = numpyro.sample("white", dist.Normal().expand([80, 2]))
        risk = numpyro.deterministic("risk", jnp.exp(mean + roots[0] @ white @ roots[1].T))
        numpyro.sample("counts", dist.Poisson(exposure[:, None] * risk[:60]), obs=counts)

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=2000, num_samples=100_000, progress_bar=False
    )
    chain.run(jax.random.key(0))
    draws = np.asarray(chain.get_samples()["risk"])
    data = pck.Counts(coords[:60], counts, exposure)
    fitted = pck.lognormal.condition(pck.LMC([pck.Exponential(2.0)], sill[None]), data)
    ours = [fitted.predict(coords, a) for a in range(2)]
    gap = (np.stack([p.mean for p in ours], 1) - draws.mean(0)) / draws.std(0)
    spread = np.sqrt(np.stack([p.variance for p in ours], 1)) / draws.std(0)
    least = numpyro.diagnostics.effective_sample_size(draws[None]).min()
    print(f"{np.mean(counts == 0):.0%} zeros; at least {least:.0f} effective draws")
    print(f"means within {abs(gap).max():.3f} posterior standard deviations of NUTS's")
    print(f"standard deviations {spread.min():.2f} to {spread.max():.2f} times NUTS's")


def blocks():
    """What working in blocks costs, on sparse counts, and how long 100,000 sites take."""
    truth = pck.LMC([pck.Exponential(3.0)], [[[1.0, 0.6], [0.6, 0.8]]])
    for side in (50, 317):
        grid, key = pck.Grid((0, 0, side, side), (side, side)), jax.random.key(side)
        risk = np.asarray(pck.simulate.log_gaussian(key, truth, grid)).reshape(-1, 2)
        rng = np.random.default_rng(side)
        counts = rng.poisson(0.5 * risk).astype(float)
        counts[rng.random(len(risk)) > 0.3, 0] = np.nan
        data, start = pck.Counts(grid.coords, counts, 0.5), time.perf_counter()
        fitted = pck.lognormal.fit(
            data, [pck.Exponential()], pck.Nearest(24, shared=True), calibrate=False
        )
        seconds, prediction = time.perf_counter() - start, fitted.predict(grid)
        lower, upper = (np.ravel(x) for x in prediction.interval())
        coverage = np.mean((lower < risk[:, 0]) & (risk[:, 0] < upper))
        print(f"{side**2:,} sites: fit in {seconds:.0f} s, {harness.peak_gb():.2f} GB, ", end="")
        print(f"coverage {coverage:.3f}\n{fitted.model}", flush=True)
        if side == 50:
            exact = pck.lognormal.condition(fitted.model, data).predict(grid)
            gap = abs(prediction.mean - exact.mean) / exact.variance**0.5
            print(f"gap to all the data: mean {gap.mean():.3f}, largest {gap.max():.3f} sd")


if __name__ == "__main__":
    harness.run_sections(sparse, blocks, design)
