"""What a target gains from a variable of another family, in simulation.

Two latent fields with a correlation of 0.8 and an exponential scale of 3 cover a square of 20. The
target is seen at 40 sites. Each replicate is fitted, and scored at 100 other points.
"""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import expit

import jaxpck as pck

MODEL = pck.LMC([pck.Exponential(3.0)], [[[0.5, 0.4], [0.4, 0.5]]])
CELLS = pck.Grid((0, 0, 20, 20), (30, 30)).coords
AREA = (CELLS // 2 @ [1, 10]).astype(int)
DESIGNS = "survey with cases", "survey with cases by area", "counts with a measurement"


class Scores(NamedTuple):
    """The root mean squared error of the target's risk, and the coverage of 95% intervals."""

    error: float
    coverage: float


def replicate(design, seed):
    """The fits of the target alone and with the other variable, some points, and their risks."""
    rng = np.random.default_rng(seed)
    points = np.vstack([rng.uniform(0, 20, (140, 2)), CELLS])
    first, second = (
        np.asarray(pck.simulate.gaussian(jax.random.key(seed), MODEL, points)).reshape(-1, 2).T
    )
    some, second = rng.choice(len(CELLS), 200, replace=False), second[140:]
    support, family = None, "binomial"
    if design == "counts with a measurement":
        family, risk = "poisson", 0.2 * np.exp(first)
        target = pck.Counts(points[:40], rng.poisson(30 * risk[:40]), 30)
        other = pck.Measurements(CELLS[some], 1500 + 200 * rng.normal(second[some], 0.2))
    else:
        risk = expit(first - 1)
        target = pck.Counts(points[:40], rng.binomial(30, risk[:40]), 30)
        other = pck.Counts(CELLS[some], rng.poisson(20 * np.exp(second[some])), 2000)
    if design == "survey with cases by area":
        support = pck.areal.Support(CELLS, 500, AREA)
        centres = np.column_stack([np.bincount(AREA, x) / 9 for x in CELLS.T])
        cases = rng.poisson(np.bincount(AREA, 5 * np.exp(second)))
        other = pck.Counts(centres, cases, support.totals)
    families = [family, "poisson" if isinstance(other, pck.Counts) else "gaussian"]
    alone = pck.lognormal.fit(target, family=family)
    together = pck.lognormal.fit([target, other], family=families, support=[None, support])
    return (alone, together), points[40:140], risk[40:140]


def scores(design, replicates):
    """The `Scores` of the target alone, and with the other variable."""
    found = np.zeros((2, 2))
    for seed in range(replicates):
        fits, points, risk = replicate(design, seed)
        for row, fitted in zip(found, fits, strict=True):
            lower, upper = (predicted := fitted.predict(points)).interval()
            row += np.mean((predicted.mean - risk) ** 2), np.mean((lower < risk) & (risk < upper))
    return [Scores(np.sqrt(error), coverage) for error, coverage in found / replicates]


if __name__ == "__main__":
    warnings.simplefilter("ignore", pck.JaxpckWarning)
    for design in DESIGNS:
        alone, together = scores(design, 60)
        print(
            f"{design}: RMSE {alone.error:.4f} alone and {together.error:.4f} together; coverage "
            f"{alone.coverage:.1%} and {together.coverage:.1%}",
            flush=True,
        )
