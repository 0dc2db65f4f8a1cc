"""The jobs of `jaxpck check`. Their data come from formulas, which no library can change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import (
    LMC,
    Counts,
    Exponential,
    Grid,
    Nugget,
    Prediction,
    areal,
    cokrige,
    condition,
    fit,
    lognormal,
    simulate,
    study,
    variogram,
)

BOUNDS = 0, 0, 20, 20
SAMPLE = 7  # values of a map that are compared


def scattered(count: int, *primes: int) -> np.ndarray:
    """`(count, len(primes))` numbers from 0 to 1 that look random: `i^2 sqrt(prime) mod 1`."""
    return np.arange(1, count + 1)[:, None] ** 2 * np.sqrt(primes) % 1


def counts(sites: int) -> Counts:
    """Made-up counts of two variables. The first is observed at only a third of the sites."""
    coords, exposure = 20 * scattered(sites, 2, 3), 5 + 45 * scattered(sites, 5)
    due = exposure * (3 + np.sin(coords[:, :1] / 2) + np.cos(coords[:, 1:] / [3, 2.5]))
    cases = np.round(due + np.sqrt(12 * due) * (scattered(sites, 7, 11) - 0.5))
    cases[sites // 3 :, 0] = np.nan
    return Counts(coords, cases, exposure)


def model(scale: float | jax.Array = 3.0) -> LMC:
    """A model that suits the data of `counts`: a nugget and an exponential structure."""
    return LMC([Nugget(), Exponential(scale)], [0.02 * np.eye(2), [[0.9, 0.6], [0.6, 0.8]]])


def sampled(prediction: Prediction) -> np.ndarray:
    """Means and standard deviations from all over a map, and their averages over all of it."""
    mean, variance = np.asarray([prediction.mean, prediction.variance], float).reshape(2, -1)
    where = (scattered(SAMPLE, 13)[:, 0] * len(mean)).astype(int)
    return np.concatenate(
        [mean[where], np.sqrt(variance[where]), [mean.mean(), np.sqrt(variance).mean()]]
    )


def _variogram() -> np.ndarray:
    return np.asarray(variogram(counts(2000), 5, 20.0).gamma)[:, 1, 1]


def _fitted(method: Callable[[Counts], Any]) -> Callable[[], np.ndarray]:
    return lambda: sampled(method(counts(90)).predict(Grid(BOUNDS, (20, 20))))


def _mapped(cells: int, neighbors: int | None, **options: Any) -> Callable[[], np.ndarray]:
    grid = Grid(BOUNDS, (cells, cells))
    return lambda: sampled(condition(model(), counts(390), neighbors).predict(grid, **options))


def _areal() -> np.ndarray:
    data = counts(60)
    homes = data.coords.repeat(5, axis=0) + scattered(300, 17, 19) - 0.5
    support = areal.Support(homes, 1, np.arange(60).repeat(5))
    return sampled(areal.condition(model(), data, support).predict(Grid(BOUNDS, (50, 50))))


def _drawn(key: jax.Array, sample: simulate.Sampler) -> jax.Array:
    return sample(key)


def _simulation() -> np.ndarray:
    """The moments of conditional simulations, which other random numbers would give too."""
    sample = simulate.sampler(condition(model(), counts(90)), Grid(BOUNDS, (8, 8)))
    values: Any = study.run(_drawn, 6400, args=(sample,)).results
    return sampled(Prediction(values.mean(axis=0), values.var(axis=0), values.size * 0))


def _totals() -> np.ndarray:
    zones = np.arange(120**2) // (30 * 120)
    fitted = condition(model(), counts(90)).with_planned(20 * scattered(5, 17, 19), 30.0)
    found = fitted.total(Grid(BOUNDS, (120, 120)), 1.0, zones)
    return np.concatenate([found.mean, np.sqrt(found.variance)])  # type: ignore[arg-type]


def _replicate(key: jax.Array) -> jax.Array:
    data = counts(60)
    # The same numbers in either precision.
    cases = data.counts * (1 + jax.random.uniform(key, (60, 1), np.float32))
    seen = ~np.isnan(np.asarray(data.counts))
    other = Counts(data.coords, cases, data.exposure, observed=seen)
    return cokrige(model(), other, Grid(BOUNDS, (2, 2))).mean


def _study() -> np.ndarray:
    return study.run(_replicate, 256).results.mean(axis=0).ravel()


@jax.jit
@jax.value_and_grad
def _slope(scale: float | jax.Array) -> jax.Array:
    """A map's mean kriging variance; decorated, also its derivative in the model's scale."""
    found: Any = cokrige(model(scale), counts(90), Grid(BOUNDS, (100, 100)))
    return found.variance.mean()


class CheckedJob(NamedTuple):
    """One job of `jaxpck check`.

    Attributes:
        run: computes the numbers that are compared with the stored ones.
        tolerances: the relative error that each may have, in float32 and in float64.
    """

    run: Callable[[], Any]
    tolerances: tuple[float, float] = 1e-3, 1e-9


JOBS = {
    "variogram": CheckedJob(_variogram),
    "fit": CheckedJob(_fitted(fit), (2e-2, 2e-3)),
    "dense map": CheckedJob(_mapped(200, None, tolerance=0)),
    "tiled map": CheckedJob(_mapped(640, None), (1e-3, 1e-6)),
    "local map": CheckedJob(_mapped(150, 16)),
    "log-Gaussian": CheckedJob(_fitted(lognormal.fit), (2e-2, 2e-3)),
    "areal map": CheckedJob(_areal),
    "totals": CheckedJob(_totals, (1e-3, 1e-7)),
    "simulation": CheckedJob(_simulation, (0.06, 0.06)),
    "study": CheckedJob(_study, (1e-3, 1e-6)),
    "gradient": CheckedJob(lambda: _slope(3.0)),
}
