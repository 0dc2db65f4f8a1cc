"""Whether intervals hold, and what calibration does to the error.

    python -m benchmarks.calibration [SECTION ...]

The priors were chosen on the first table's designs alone. Figures in brackets are standard
errors. JAXPCK_MAPS sets the number of maps of each design.
"""

import os
import warnings
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxpck as pck
from benchmarks import designs, harness, real_sets
from jaxpck._core.families.registry import FAMILIES
from jaxpck._core.runtime import programs

MAPS, PLACES, SIDE = int(os.environ.get("JAXPCK_MAPS", 80)), 300, 20
METHODS = {"linear": pck, "log-Gaussian": pck.lognormal}
SHAPES = {
    "exponential": lambda r: np.exp(-r),
    "spherical": designs.spherical,
    "Matern": lambda r: (1 + r) * np.exp(-r),
}


class Design(NamedTuple):
    """Two log-Gaussian risks on a square, the first counted at only some of the sites."""

    correlation: float
    targets: int = 40
    sites: int = 200
    deviation: float = 0.5
    shape: str = "exponential"
    scale: float = 3
    nugget: float = 0  # a share of the variance
    rate: float = 0.002
    clusters: int = 0

    def __str__(self):
        changed = self._asdict().items()
        return ", ".join(f"{k} {v}" for k, v in changed if v != self._field_defaults.get(k))

    def logs(self, rng, coords):
        sill = self.deviation**2 * np.array([[1, self.correlation], [self.correlation, 1]])
        shapes = [lambda h: SHAPES[self.shape](h / self.scale), lambda h: 1.0 * (h == 0)]
        sills = np.array([(1 - self.nugget) * sill, self.nugget * sill])
        return designs.gaussian_fields(rng, coords, shapes, sills, 1)[0]

    def draw(self, seed, places=None):
        """The sites, counts and populations; and other places, with the target's risk there."""
        rng = np.random.default_rng([seed, *str(self).encode()])
        coords = rng.uniform(0, SIDE, (self.sites, 2))
        if self.clusters:
            towns = rng.uniform(2, SIDE - 2, (self.clusters, 2))
            coords = rng.choice(towns, self.sites) + rng.normal(0, 1.2, coords.shape)
        places = rng.uniform(0, SIDE, (PLACES, 2)) if places is None else places
        risk = np.exp(self.logs(rng, np.vstack([coords, places]))) * [self.rate, 0.02]
        people = np.exp(rng.normal(8.5, 1, self.sites))
        counts = rng.poisson(people[:, None] * risk[: self.sites]).astype(float)
        counts[self.targets :, 0] = np.nan
        return (coords, counts, people), places, risk[self.sites :, 0]


CHOSEN_ON = [Design(0), Design(0.6), Design(0.9), Design(0.6, nugget=0.3)]
UNSEEN = [
    Design(-0.6),
    Design(0.95),
    Design(-0.6, 30, 120, 0.35, scale=1.5),
    Design(0.95, 30, 250, 0.7, scale=6, rate=0.01),
    Design(0.3, 100, 250, shape="spherical", scale=7, clusters=12),
    Design(0.7, 60, 180, 0.4, shape="Matern", scale=1, nugget=0.2, rate=0.0005),
    Design(0.8, 300, 350, 0.6, scale=2, nugget=0.3),
]


def scored(fit, places, truth, **options):
    """Coverage and mean squared error; NaN if the fit fails."""
    try:
        found = fit().predict(places, **options)
    except pck.JaxpckError:
        return np.nan, np.nan
    lower, upper = map(np.asarray, found.interval())
    return np.mean((lower <= truth) & (truth <= upper)), np.mean(
        (np.asarray(found.mean) - truth) ** 2
    )


def share(values):
    values = np.asarray(values, float)
    values = values[~np.isnan(values)]
    return f"{100 * values.mean():.1f} ({100 * values.std(ddof=1) / len(values) ** 0.5:.1f})"


def ratio(errors, others):
    """Of two sums of squared errors on the same maps."""
    a, b = (np.asarray(x)[~np.isnan(np.add(errors, others))] for x in (errors, others))
    found = a.sum() / b.sum()
    return f"{found:.3f} ({(a - found * b).std(ddof=1) * len(a) ** 0.5 / b.sum():.3f})"


HEADER = (
    "| Design | Method | Coverage, % | Maps under 70% | Squared error over before | "
    "Coverage before | Under 70% before | Failed, and before |"
)


def line(design, method, found):
    (covered, error), (before, old) = np.moveaxis(found, 0, -1)
    cells = share(covered), f"{np.mean(covered < 0.7):.0%}", ratio(error, old), share(before)
    failed = f"{np.isnan(covered).sum()}, {np.isnan(before).sum()}"
    print(
        "|",
        " | ".join([str(design), method, *cells, f"{np.mean(before < 0.7):.0%}", failed]),
        "|",
        flush=True,
    )


def coverage(all_designs):
    print(HEADER)
    for design in all_designs:
        maps = [design.draw(seed) for seed in range(MAPS)]
        for name, method in METHODS.items():
            found = [
                [
                    scored(partial(method.fit, pck.Counts(*x), calibrate=c), *rest)
                    for c in (True, False)
                ]
                for x, *rest in maps
            ]
            line(design, name, np.array(found))


def chosen_on():
    coverage(CHOSEN_ON)


def unseen():
    coverage(UNSEEN)


def unrelated():
    print("| Design | Method | Squared error over that of kriging alone |")
    for design in (Design(0), Design(0, 80, 240, 0.4, scale=1.5)):
        for name, method in METHODS.items():
            errors = []
            for (coords, counts, people), *rest in map(design.draw, range(MAPS)):
                sets = pck.Counts(coords, counts, people), pck.Counts(coords, counts[:, 0], people)
                errors.append([scored(lambda x=x, m=method: m.fit(x), *rest)[1] for x in sets])
            print(f"| {design} | {name} | {ratio(*np.transpose(errors))} |", flush=True)


def weak():
    """Tracts with two cases each on average, and a risk that varies by a quarter."""
    design = Design(0, 300, 300, 0.25, rate=0.00025)
    errors = []
    for (coords, counts, people), places, truth in map(design.draw, range(MAPS)):
        data = pck.Counts(coords, counts[:, 0], people)
        fits = [
            lambda m=m, c=c, x=data: m.fit(x, calibrate=c)
            for m in METHODS.values()
            for c in (True, False)
        ]
        flat = np.mean((counts[:, 0].sum() / people.sum() - truth) ** 2)
        errors.append([(np.nan, flat), *(scored(fit, places, truth) for fit in fits)])
    (_, flat), *found = np.moveaxis(errors, 0, -1)
    print("| Method | Coverage, % | Squared error over the overall mean's |")
    for name, (covered, error) in zip(
        [x + y for x in METHODS for y in ("", ", before")], found, strict=True
    ):
        print(f"| {name} | {share(covered)} | {ratio(error, flat)} |")


def areas():
    """A hundred square areas of 16 points each. The truth is at points between those."""
    print(HEADER)
    points = pck.Grid((0, 0, SIDE, SIDE), (40, 40)).coords
    area = (points // 2).astype(int) @ [1, 10]
    for design in (Design(0.6, 40, 100), Design(0.9, 100, 100, scale=1.5, rate=0.0005)):
        found = []
        for seed in range(MAPS // 2):
            rng = np.random.default_rng(seed)
            places = rng.uniform(0, SIDE, (PLACES, 2))
            risk = np.exp(design.logs(rng, np.vstack([points, places]))) * [design.rate, 0.02]
            people = np.exp(rng.normal(5.5, 0.7, 100)[area] + rng.normal(0, 0.7, len(area)))
            expected = [np.bincount(area, people * x) for x in risk[:-PLACES].T]
            counts = rng.poisson(np.transpose(expected)).astype(float)
            counts[rng.permutation(100)[design.targets :], 0] = np.nan
            support = pck.areal.Support(points, people, area)
            centres = np.transpose([np.bincount(area, x) / 16 for x in points.T])
            given = pck.Counts(centres, counts, np.bincount(area, people)), support
            fits = [lambda c=c, x=given: pck.areal.fit(*x, calibrate=c) for c in (True, False)]
            found.append([scored(fit, places, risk[-PLACES:, 0]) for fit in fits])
        line(design, "areal", np.array(found))


def slopes():
    """A slope of 0.3, of a covariate with variance 1 that is rough, or as smooth as the risk."""
    design = Design(0, 120, 120)
    print(
        "| Covariate | Method | Slopes covered, % | Their standard deviation | Map's coverage, % |"
    )
    for kind in ("rough", "smooth"):
        for name, method in {"trend": pck.trend, "log-Gaussian": pck.lognormal}.items():
            found = []
            for seed in range(2 * MAPS):
                rng = np.random.default_rng(seed)
                coords, people = rng.uniform(0, SIDE, (220, 2)), np.exp(rng.normal(8.5, 1, 120))
                field, smooth = design.logs(rng, coords).T
                x = 2 * smooth if kind == "smooth" else rng.normal(size=220)
                risk = design.rate * np.exp(field + 0.3 * x)
                data = pck.Counts(coords[:120], rng.poisson(people * risk[:120]), people)
                fitted = method.fit(data, covariates=x[:120])
                row = fitted.summary().iloc[1]
                covered = scored(lambda f=fitted: f, coords[120:], risk[120:], covariates=x[120:])[
                    0
                ]
                found.append([row.lower < 0.3 < row.upper, row.estimate, covered])
            hit, estimate, covered = np.transpose(found)
            print(
                f"| {kind} | {name} | {share(hit)} | {estimate.std():.3f} | {share(covered)} |",
                flush=True,
            )


def parameters():
    design = Design(0.6, 80, 160, nugget=0.2)
    truth = {
        "Exponential scale": 3,
        "total sill": 0.25,
        "Nugget sill": 0.05,
        "total correlation": 0.6,
    }
    found = []
    for given, _, _ in map(design.draw, range(MAPS)):
        table = pck.lognormal.fit(pck.Counts(*given)).summary().groupby("term").first()
        found.append([table.lower[term] < x < table.upper[term] for term, x in truth.items()])
    print("| Term | Covered, % |")
    for term, covered in zip(truth, np.transpose(found), strict=True):
        print(f"| {term} | {share(covered)} |")


def totals():
    """Of 576 cells with unequal weights: all of them, and each ninth of the square."""
    cells = pck.Grid((0, 0, SIDE, SIDE), (24, 24)).coords
    weights, zones = (
        np.exp(np.random.default_rng(0).normal(0, 1, 576)),
        cells // (SIDE / 3) @ [1, 3],
    )
    print("| Design | Method | Whole covered, % | Zones covered, % |")
    for design in (Design(0.6), Design(0.3, 150, 200, 0.7, scale=1.5, nugget=0.2)):
        maps = [design.draw(seed, cells) for seed in range(5 * MAPS)]
        for name, method in METHODS.items():
            found = []
            for x, _, truth in maps:
                fitted, row = method.fit(pck.Counts(*x)), []
                for labels in (0 * zones, zones):
                    lower, upper = fitted.total(cells, weights, labels).interval()
                    true = np.bincount(labels.astype(int), weights * truth)
                    row.append(np.mean((np.asarray(lower) < true) & (true < np.asarray(upper))))
                found.append(row)
            print(
                f"| {design} | {name} | {' | '.join(map(share, np.transpose(found)))} |", flush=True
            )


def yelloweye():
    """Held-out predictions over the catch: by five folds, and from a fit to the other half."""
    import pandas as pd

    table = pd.read_csv(real_sets.FOLDER / "yelloweye.csv")
    coords, catch, hooks = table[["X", "Y"]].to_numpy(), table.catch_count, table.hook_count
    depth = np.log(table.depth.to_numpy())[:, None] ** [1, 2]

    def fit(rows, family):
        data = pck.Counts(coords[rows], catch[rows], hooks[rows])
        return pck.lognormal.fit(data, covariates=depth[rows], family=family)

    for family in FAMILIES:
        print(family, hooks @ fit(catch >= 0, family).cross_validate(0, 5).mean / catch.sum())
    half = np.random.default_rng(0).random(len(table)) < 0.5
    sums = [
        fit(x, "tweedie").total(coords[~x], hooks[~x], covariates=depth[~x]) for x in (half, ~half)
    ]
    print("tweedie, from the other half", sum(x.mean for x in sums) / catch.sum())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pck.JaxpckWarning)
    programs.SMALL = -1  # hundreds of fits repay the compiler's best
    harness.run_sections(
        chosen_on, unseen, unrelated, weak, areas, slopes, parameters, totals, yelloweye
    )
