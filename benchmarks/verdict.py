"""How often the report's verdict fails a right model, and how often it finds a wrong one.

    python -m benchmarks.verdict

Each replicate has 300 sites and a log-Gaussian risk, and gets the default log-Gaussian fit.
"""

import warnings
from collections import Counter

import numpy as np
from scipy.spatial.distance import cdist

import jaxpck as pck
from benchmarks import harness
from jaxpck._core.checks.verdict import Grade
from jaxpck._core.runtime import programs
from jaxpck._io.mapping.validating import Validation

SITES, REPLICATES = 300, 100
FIRST_SEED = 2000  # the thresholds were chosen on lower seeds
# The fault of each design, and its median count.
DESIGNS = {
    "right, sparse": (None, 1),
    "right, moderate": (None, 10),
    "right, large": (None, 100),
    "a fifth of the counts set to 0": ("zeros", 10),
    "gamma noise with a variance of 2": ("overdispersion", 10),
    "counts under 10 left blank": ("blank", 10),
    "counts under 10 written as 0": ("suppressed", 10),
}


def simulate(seed, fault, median):
    """Counts with one of the faults, or with none."""
    rng = np.random.default_rng(seed)
    coords, people = rng.uniform(0, 20, (SITES, 2)), median * rng.lognormal(0, 0.7, SITES)
    covariance = 0.5 * np.exp(-cdist(coords, coords) / 3) + 0.02 * np.eye(SITES)
    risk = np.exp(np.linalg.cholesky(covariance) @ rng.normal(size=SITES))
    noise = rng.gamma(0.5, 2, SITES) if fault == "overdispersion" else 1
    counts = rng.poisson(people * risk * noise).astype(float)
    if fault == "zeros":
        counts[rng.random(SITES) < 0.2] = 0
    if fault in ("blank", "suppressed"):
        counts[counts < 10] = np.nan if fault == "blank" else 0
    return pck.Counts(coords, counts, people)


def verdict(seed, fault, median):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pck.JaxpckWarning)
        return Validation.of(pck.lognormal.fit(simulate(seed, fault, median))).verdict()


def designs():
    programs.SMALL = -1  # hundreds of fits repay the compiler's best
    for name, design in DESIGNS.items():
        found = [verdict(seed, *design) for seed in range(FIRST_SEED, FIRST_SEED + REPLICATES)]
        grades = Counter(x.grade for x in found)
        shares = ", ".join(f"{grades[x] / len(found):.0%} {x.name.lower()}" for x in Grade)
        causes = Counter(c.name for x in found for c in x.checks if c.grade is not Grade.PASSED)
        print(f"{name}: {shares}; by {dict(causes.most_common())}", flush=True)


if __name__ == "__main__":
    harness.run_sections(designs)
