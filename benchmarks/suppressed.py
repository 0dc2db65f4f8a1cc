"""Counts under 10 that are suppressed: in simulation, and in the deaths of US counties.

python -m benchmarks.suppressed [moderate] [strong] [counties]
"""

import time
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.stats import norm

import jaxpck as pck
from benchmarks import harness
from benchmarks.real_sets import FOLDER
from jaxpck._core.runtime import programs

SITES, REPLICATES = 300, 100


def replicate(seed, share, nugget, sill):
    """Totals and coverages of one fit, in which about this `share` of the counts is suppressed."""
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, 20, (SITES + 100, 2))
    covariance = sill * np.exp(-cdist(coords, coords) / 3) + nugget * np.eye(len(coords))
    risk = np.exp(np.linalg.cholesky(covariance) @ rng.normal(size=len(coords)))
    level = np.log(9.5) - norm.ppf(share) * np.sqrt(1.1 + nugget + sill)
    people = np.exp(rng.normal(level, 1, SITES))
    counts = rng.poisson(people * risk[:SITES])
    small = counts < 10
    data = pck.Counts(coords[:SITES], counts * ~small, people, at_most=np.where(small, 9, np.nan))
    fitted = pck.lognormal.fit(data)
    found = fitted.predict(coords)
    covered = np.asarray((found.interval()[0] < risk) & (risk < found.interval()[1]))
    lower, upper = fitted.total(coords[:SITES], people * small).interval()
    return {
        "share": small.mean(),
        "hidden": counts[small].sum(),
        "imputed": np.asarray(fitted.impute().mean)[small].sum(),
        "all": people @ risk[:SITES],
        "predicted": people @ np.asarray(found.mean)[:SITES],
        "at suppressed sites": covered[:SITES][small].mean(),
        "at new points": covered[SITES:].mean(),
        "of their total": float(lower[0] < (people * small) @ risk[:SITES] < upper[0]),
    }


def simulation(nugget, sill):
    programs.SMALL = -1  # hundreds of fits repay the compiler's best
    for share in (0.3, 0.55, 0.8):
        rows = pd.DataFrame(replicate(seed, share, nugget, sill) for seed in range(REPLICATES))
        means, error = rows.mean(), (rows.imputed - rows.hidden).sem() / rows.hidden.mean()
        coverages = ", ".join(f"{x:.1%} {name}" for name, x in means.iloc[5:].items())
        print(
            f"{means.share:.0%} suppressed: hidden total {means.imputed / means.hidden - 1:+.1%} "
            f"(standard error {error:.1%}), whole total {means.predicted / means['all'] - 1:+.1%}; "
            f"coverage {coverages}",
            flush=True,
        )


def moderate():
    simulation(0.05, 0.25)


def strong():
    simulation(0.25, 1.0)


def counties():
    """The held-out deviance uses only the published table. The truth is for scoring alone."""
    truth = pd.read_csv(FOLDER / "us_covid_truth.csv", dtype={"fips": str}).set_index("fips")
    for counts in (["deaths"], ["deaths", "cases"]):
        table = pck.io.read(FOLDER / "us_covid.csv", counts=counts, exposure="population", crs=4326)
        for family in ("poisson", "negative_binomial"):
            hidden, start = ~np.isnan(table.data.at_most[:, 0]), time.perf_counter()
            fitted = pck.lognormal.fit(table.data, family=family)
            imputed, seconds = fitted.impute(), time.perf_counter() - start
            true = truth.true_deaths[table.frame.fips[np.asarray(hidden)]].to_numpy()
            mean, lower, upper = (
                np.asarray(x)[hidden] for x in (imputed.mean, *imputed.interval())
            )
            print(
                f"{' and '.join(counts)}, {family}: held-out deviance "
                f"{fitted.cross_validate().scores['deviance']:.2f}; hidden total {mean.sum():,.0f} "
                f"of {true.sum():,}; RMSE {np.sqrt(np.mean((mean - true) ** 2)):.2f}; coverage "
                f"{np.mean((lower <= true) & (true <= upper)):.1%}; {seconds:.0f} s",
                flush=True,
            )
    print(f"The midpoint's RMSE is {np.sqrt(np.mean((4.5 - true) ** 2)):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pck.JaxpckWarning)
    harness.run_sections(moderate, strong, counties)
