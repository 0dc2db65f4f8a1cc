"""The jobs that `gpu_compile` compiles. A traced one gives a function and its arguments."""

import jax
import numpy as np

import jaxpck as pck
from benchmarks import harness, speed_study
from jaxpck._core.model.lmc import with_factors

GRID = pck.Grid((0, 0, 20, 20), (2000, 2000))
ADDRESSES = np.random.default_rng(0).uniform(0, 20, (10**6, 2))


def counts(sites=400, side=20):
    return harness.as_counts(harness.workload(sites, side))


def everywhere():
    return pck.condition(harness.model(), counts())


def nearby(neighbors):
    grid = pck.Grid((0, 0, 100, 100), (1000, 1000))
    pck.condition(harness.model(), counts(10_000, 100), neighbors).predict(grid)


def lognormal():
    w = harness.workload(700, 26)
    pck.lognormal.fit(pck.Counts(w.coords, w.counts[:, 1], w.exposure))


def areal():
    data, rng = counts(100), np.random.default_rng(0)
    homes = data.coords.repeat(20, axis=0) + rng.normal(0, 0.5, (2000, 2))
    support = pck.areal.Support(homes, 1, np.arange(100).repeat(20))
    pck.areal.condition(harness.model(), data, support).predict(GRID, tolerance=0)


def weekly(count=20):
    """50 places in so many weeks."""
    w, weeks = harness.workload(50, 20), np.arange(count).repeat(50)
    exposure = np.tile(w.exposure, count)
    cases = np.random.default_rng(0).poisson(np.tile(w.counts[:, 1], count) * np.exp(np.sin(weeks)))
    return pck.Counts(np.tile(w.coords, (count, 1)), cases, exposure, time=weeks)


def forecast(neighbors=48, weeks=20):
    decay = pck.Exponential(3.0)
    sides = (decay, None), (None, decay), (decay, decay)
    model = pck.LMC([pck.SpaceTime(*x) for x in sides], [0.1, 0.3, 0.05])
    fitted = pck.lognormal.condition(model, weekly(weeks), neighbors)
    fitted.predict(pck.Grid(GRID.bounds, (200, 200)), time=weeks)


def held_out():
    model = pck.LMC([pck.SpaceTime(pck.Exponential(3.0), pck.Exponential(3.0))], [0.3])
    pck.lognormal.condition(model, weekly(32)).cross_validate(hold_out="future")


def species(sites):
    """Twelve counts at so many sites."""
    w, rng = harness.workload(sites, 20), np.random.default_rng(0)
    return pck.Counts(w.coords, rng.poisson(w.counts[:, 1:] * rng.uniform(0.1, 1, 12)), w.exposure)


def factor_maps(**options):
    loadings = np.random.default_rng(0).normal(0, 0.3, (3, 12))
    structures = [pck.Nugget(), *map(pck.Exponential, (1.0, 2.0, 4.0))]
    model = pck.LMC(structures, [np.eye(12) / 10, *(np.outer(x, x) for x in loadings)])
    pck.condition(with_factors(model, 3), species(400)).predict_all(GRID, **options)


def three_counts():
    coords = np.random.default_rng(0).uniform(0, 200, (40_000, 2))

    def noise(counts, joint):
        data = pck.Counts(coords, counts, 10.0, joint, observed=np.ones((40_000, 3), bool))
        model = pck.LMC([pck.Exponential(2.0)], [np.eye(3)])
        return pck.cokrige(model, data, coords[:8] + 0.1, neighbors=4).mean

    return noise, np.ones((40_000, 3)), np.zeros((40_000, 3, 3))


def simulation():
    grid = pck.Grid((0, 0, 50, 50), (256, 256))
    model = pck.LMC([pck.Exponential(2.0)], harness.model().sills[:1])
    fitted = pck.condition(model, counts(1500, 50))
    return lambda seed: pck.simulate.conditional(jax.random.key(seed), fitted, grid, draws=16), 0


def planned_sites():
    fitted, grid = everywhere(), pck.Grid(GRID.bounds, (30, 30))
    new = np.random.default_rng(0).uniform(0, 20, (8, 2))
    return jax.grad(lambda x: fitted.with_planned(x, 20.0).total(grid, 1.0).variance[0]), new


def totals(targets):
    fitted = pck.lognormal.condition(harness.model(), counts())
    fitted.total(targets, 1.0, np.arange(200**2) // 400)


def fitted_totals():
    pck.fit(counts()).total(ADDRESSES[:2000], 1.0, np.arange(2000) // 20)


def bootstrap():
    fitted = pck.fit(counts(150), calibrate=False)
    return lambda seed: pck.simulate.bootstrap(jax.random.key(seed), fitted, 64).models.sills, 0


def gradient():
    w, grid = harness.workload(400, 20), pck.Grid(GRID.bounds, (1000, 1000))

    def loss(coords, sills):
        model = pck.LMC(harness.model().structures, sills)
        found = pck.cokrige(model, pck.Counts(coords, w.counts, w.exposure), grid)
        return (found.mean + found.variance).sum()

    return jax.grad(loss, (0, 1)), w.coords, harness.SILLS


def likelihood():
    w = harness.workload(400, 20)

    def value(coords, scale):
        model = pck.LMC([pck.Exponential(scale)], [0.3])
        data = pck.Counts(coords, w.counts[:, 1], w.exposure)
        return pck.lognormal.log_likelihood(model, data, [[0.0]])

    return jax.grad(value, (0, 1)), w.coords, 2.0


# A name, its job, and the program at which it is stopped, if running that would take long.
EAGER = {
    "variogram": (lambda: pck.variogram(counts(10_000, 100), 15, 50.0), "sum_block"),
    "least squares": (lambda: pck.fit_lmc(pck.variogram(counts())), "_fit"),
    "calibrated fit": (lambda: pck.fit(counts()), "_factorize"),
    "log-Gaussian fit": (lognormal, "_assess"),
    "dense map": (lambda: everywhere().predict(GRID, tolerance=0), "evaluate_block"),
    "tiled map": (lambda: everywhere().predict(GRID), "evaluate_tiles"),
    "tiled mean": (lambda: everywhere().predict(GRID, variance=False), "evaluate_tiles"),
    "scattered tiles": (lambda: everywhere().predict(ADDRESSES), "evaluate_tiles"),
    "totals on a grid": (lambda: totals(pck.Grid(GRID.bounds, (200, 200))), "_of_zones"),
    "scattered totals": (lambda: totals(ADDRESSES[: 200**2]), "_of_pairs"),
    "small totals": (fitted_totals, "_of_zones"),
    "local map": (lambda: nearby(16), "evaluate_searching"),
    "shared local map": (lambda: nearby(pck.Nearest(16, shared=True)), "evaluate_packed"),
    "distant map": (lambda: nearby(pck.Nearest(16, far=True)), "evaluate_pieces"),
    "areal map": (areal, "evaluate_block"),
    "fit over time": (lambda: pck.lognormal.fit(weekly(), neighbors=48), "_assess"),
    "forecast": (forecast, "evaluate_packed"),
    "filtered map": (lambda: forecast(None, 32), "evaluate_windows"),
    "held-out forecasts": (held_out, "forecasts"),
    "low-rank fit": (lambda: pck.lognormal.fit(species(100), rank=3), "_factorise"),
    "low-rank maps": (lambda: factor_maps(tolerance=0), "evaluate_block"),
    "tiled low-rank maps": (factor_maps, "evaluate_tiles"),
    "study": (lambda: pck.study.run(speed_study.replicate(400, 120), 1000), "_replicates"),
}
SHARDED = "dense map", "tiled map", "local map", "shared local map", "distant map"
TRACED = {
    f.__name__.replace("_", " "): f
    for f in (three_counts, simulation, planned_sites, bootstrap, gradient, likelihood)
}
