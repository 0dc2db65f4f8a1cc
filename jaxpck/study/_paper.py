"""The simulation design of Payares-Garcia et al. (2023), as pure functions of a random key.

Two log-Gaussian risks give counts on a 20 x 20 lattice. The first variable, the *target*, is kept
at `KEPT` sites and predicted at the rest. The second is observed everywhere.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import simulate
from .._core.basics.aliases import Numbers
from .._core.basics.arrays import float_dtype
from .._core.data.base import Data
from .._core.data.counts import Counts
from .._core.data.measurements import Measurements
from .._core.model.lmc import LMC
from .._core.model.structures import Exponential, Spherical, Structure
from .._core.papers.fit_lmc import fit_lmc
from .._core.predictors.linear import cokrige
from .._core.variography.variogram import variogram
from ..simulate._counts import poisson

SITES = np.stack(np.meshgrid(*[np.linspace(-10, 10, 20)] * 2), axis=-1).reshape(-1, 2)
SILLS = np.array([[[0.81, 0.36], [0.36, 0.16]], [[0.0081, 0.054], [0.054, 0.36]]])
EDGES = np.linspace(0, 8, 11)
KEPT = 120
OBSERVED = np.column_stack([np.arange(len(SITES)) < KEPT, np.ones(len(SITES), bool)])
POPULATIONS = ("uniform", "Poisson", "skewed", "tiny")


class Scenario(NamedTuple):
    """One setting of the design.

    Attributes:
        rho: the joint risk as a share of the geometric mean of the two risks. The joint risk is
            capped at the smaller one.
        population: the distribution of the populations, as an index into `POPULATIONS`.
        sills: `(2, 2, 2)` partial sills of the log-risks.
    """

    rho: Numbers | float
    population: Numbers | np.integer | int
    sills: Numbers = SILLS


def structures() -> list[Structure]:
    """The design's structures, with their true scales."""
    return [Exponential(2.0), Spherical(5.0)]


def latent_sills(correlation: float) -> np.ndarray:
    """Sills for two log-risks with this correlation, each with the design's sills of the target."""
    return SILLS[:, :1, :1] * np.array([[1, correlation], [correlation, 1]])


def draw(key: Array, scenario: Scenario, order: Numbers) -> tuple[Counts, Array]:
    """Simulate the counts and the `(n, 2)` true risks at the sites `SITES[order]`.

    The target is observed at the first `KEPT` of them.
    """
    field, people, cases = jax.random.split(key, 3)
    risk = simulate.log_gaussian(field, LMC(structures(), scenario.sills), SITES)[order]
    shape, dtype = (len(SITES),), float_dtype()
    draws = [
        lambda: jnp.floor(jax.random.uniform(people, shape, dtype, 500, 2001)),
        lambda: poisson(people, jnp.full(shape, 2000, dtype)),
        lambda: jnp.floor(1000 * jax.random.beta(people, 0.1, 5, shape, dtype)),
    ]
    population = (
        jax.lax.switch(scenario.population, draws)
        + jnp.array([0, 0, 50, 1], dtype)[scenario.population]
    )
    joint_risk = jnp.minimum(scenario.rho * jnp.sqrt(risk.prod(axis=1)), risk.min(axis=1))
    counts, joint = simulate.counts(cases, risk, population, joint_risk)
    coords = SITES[order] if isinstance(order, np.ndarray) else jnp.asarray(SITES, dtype)[order]
    return Counts(coords, counts, population, joint, observed=OBSERVED), risk


def analyse(data: Data, risk: Array, fixed_scales: bool = True) -> dict[str, Array]:
    """Fit the model, predict the target where it was not kept, and score against the true risk."""
    vario = variogram(data, edges=EDGES)
    model = fit_lmc(vario, structures(), fixed_scales=fixed_scales).model
    prediction, truth = cokrige(model, data, data.coords[KEPT:]), risk[KEPT:, 0]
    lower, upper = prediction.interval(0.95)
    return {
        "error": jnp.mean(prediction.mean - truth),
        "mspe": jnp.mean(jnp.square(prediction.mean - truth)),
        "coverage": jnp.mean((lower <= truth) & (truth <= upper), dtype=truth.dtype),
        "correlation": jnp.corrcoef(prediction.mean, truth)[0, 1],
        "negative": jnp.mean(prediction.mean < 0, dtype=truth.dtype),
        # The first bin is empty: no two sites of the design are that close.
        "gamma": vario.gamma[1:],
        "distance": vario.distance[1:],
        "status": prediction.status,
    }


def poisson_cokriging(key: Array, scenario: Scenario) -> dict[str, Array]:
    """Simulate one replicate, with its own choice of kept sites, and score Poisson cokriging."""
    return analyse(*_draw_anywhere(key, scenario))


def ordinary_cokriging(key: Array, scenario: Scenario) -> dict[str, Array]:
    """Score ordinary cokriging, which takes the rates as exact, on the replicate of this key."""
    data, risk = _draw_anywhere(key, scenario)
    return analyse(Measurements(data.coords, data.counts / data.exposure, observed=OBSERVED), risk)


def _draw_anywhere(key: Array, scenario: Scenario) -> tuple[Counts, Array]:
    """Simulate one replicate, with the kept sites chosen at random."""
    key, shuffle = jax.random.split(key)
    return draw(key, scenario, jax.random.permutation(shuffle, len(SITES)))


def true_variogram(h: np.ndarray) -> np.ndarray:
    """The variogram of the risks themselves, not of their logarithms: `h.shape + (2, 2)`."""
    model = LMC(structures(), SILLS)
    total, means = SILLS.sum(axis=0), np.exp(SILLS.sum(axis=0).diagonal() / 2)
    return np.outer(means, means) * (np.exp(total) - np.exp(model.covariance(h)))
