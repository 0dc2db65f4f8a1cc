"""Many variables: the prior of their correlations, shared factors, and the oribatid mites.

    python -m benchmarks.many [SECTION ...]

The sections `mites`, `large` and `grids` measure speed, and need an idle machine.
"""

import time
import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
from scipy.special import xlogy

import jaxpck as pck
from benchmarks import harness
from benchmarks.real_sets import FOLDER
from jaxpck._core.model.lmc import with_factors
from jaxpck._core.predictors.predictor import _summary
from jaxpck._io.mapping.summaries import default_rank

SCALES = 3, 12, 6, 24  # of the factors, on a square of side 100
NEW_SITES = 300


def set_up():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pck.JaxpckWarning)


def equally_correlated(p, correlation, replicates):
    """The mean estimate of the total correlation at 70 sites, and the coverage of its intervals."""
    rng, found = np.random.default_rng([p, round(10 * correlation)]), []
    coords = rng.uniform(0, [2.5, 10], (70, 2))
    across = np.linalg.cholesky(0.7 * np.exp(-harness.distances(coords) / 1.5) + 0.3 * np.eye(70))
    mixing = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(p))
    for _ in range(replicates):
        counts = rng.poisson(np.exp(2 + across @ rng.normal(size=(70, p)) @ mixing.T))
        table = estimated_correlations(pck.lognormal.fit(pck.Counts(coords, counts, 1)))
        covered = (table.lower < correlation) & (correlation < table.upper)
        found.append([table.estimate.mean(), covered.mean()])
    return np.mean(found, axis=0), np.std(found, axis=0) / np.sqrt(replicates)


def estimated_correlations(fitted):
    """The summary's rows of total correlations, without the search for an AIC."""
    return pd.DataFrame(_summary(fitted).rows).query("term == 'total correlation'")


def prior():
    print("| Variables | Maps | True correlation | Mean estimate | Covered, % |")
    for p, replicates in [(2, 200), (6, 30), (12, 6)]:
        for correlation in (0, 0.4, 0.7):
            (mean, covered), errors = equally_correlated(p, correlation, replicates)
            cells = f"{mean:.3f} ({errors[0]:.3f}) | {100 * covered:.1f} ({100 * errors[1]:.1f})"
            print(f"| {p} | {replicates} | {correlation} | {cells} |", flush=True)


def simulated(p, sites, rank, seed=0, level=1.0):
    """Counts with shared factors, their true correlations, and the true risks at new sites."""
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, 100, (sites + NEW_SITES, 2))
    distances = harness.distances(coords)
    roots = (np.linalg.cholesky(np.exp(-distances / x)) for x in SCALES[:rank])
    factors = np.column_stack([x @ rng.normal(size=len(coords)) for x in roots])
    loadings, own = rng.normal(0, 0.4, (rank, p)), rng.uniform(0.05, 0.3, p)
    logs = rng.normal(level, 0.5, p) + factors @ loadings
    risks = np.exp(logs + np.sqrt(own) * rng.normal(size=logs.shape))
    total = loadings.T @ loadings + np.diag(own)
    return SimpleNamespace(
        data=pck.Counts(coords[:sites], rng.poisson(risks[:sites]), 1),
        targets=coords[sites:],
        risks=risks[sites:],
        correlations=(total / np.sqrt(np.outer(*2 * [total.diagonal()])))[np.triu_indices(p, 1)],
    )


def scores(case, fitted, maps):
    """The coverage of the risks, their predicted over true sum, and the correlations' accuracy."""
    lower, upper = np.transpose([x.interval() for x in maps.values()], (1, 2, 0))
    table, true = estimated_correlations(fitted), case.correlations
    return {
        "risks covered": np.mean((lower < case.risks) & (case.risks < upper)),
        "sum over truth": np.mean([x.mean.sum() for x in maps.values()] / case.risks.sum(axis=0)),
        "correlations' error": np.sqrt(np.mean((table.estimate - true) ** 2)),
        "correlations covered": np.mean((table.lower < true) & (true < table.upper)),
    }


def small():
    """Designs of the mites' size, with common and with rare variables."""
    for p, sites, rank, level in [(35, 70, 3, 1), (35, 70, 3, -1), (12, 200, 2, 0)]:
        found = []
        for seed in range(20):
            case = simulated(p, sites, rank, seed, level)
            fitted = pck.lognormal.fit(case.data, rank=rank)
            found.append(scores(case, fitted, fitted.predict_all(case.targets)))
        print(f"{p} variables at {sites} sites, rank {rank}, mean log-count {level}")
        print(pd.DataFrame(found).agg(["mean", "sem"]).round(3), flush=True)


def ranks():
    print("| Variables | Sites | True rank | Chosen in 20 maps |")
    for p, sites in [(8, 200), (35, 70), (35, 300), (100, 1000)]:
        for rank in (1, 2, 4):
            chosen = [default_rank(simulated(p, sites, rank, x).data, None) for x in range(20)]
            counts = pd.Series(chosen).value_counts().sort_index().to_dict()
            print(f"| {p} | {sites} | {rank} | {counts} |", flush=True)


def mite_table():
    table = pd.read_csv(FOLDER / "mite.csv")
    return table[["x", "y"]].to_numpy(), table.loc[:, "Brachy":].astype(float)


def time_mites():
    """The rank that is chosen, and the seconds to fit and map every species, first and again."""
    set_up()
    (coords, counts), grid = mite_table(), pck.Grid((0, 0, 2.5, 10), resolution=0.05)

    def job():
        data = pck.Counts(coords, counts, 1)
        fitted = pck.lognormal.fit(data, rank=default_rank(data, None))
        return fitted.predict_all(grid), len(fitted.model.structures) - 1

    first, later, (_, rank) = harness.timed(job, 1)
    return rank, first, later


def mites():
    """Our time with spatial factors and without, and glmmTMB's without; and the likelihoods."""
    rank, first, later = harness.in_fresh_process("benchmarks.many", "time_mites")
    print(f"{harness.hardware()}\nRank {rank}, fit and maps: {first:.1f} s, and again {later:.1f}")
    coords, counts = mite_table()
    theirs = harness.in_r("many.R", "fit", {"counts": counts.to_numpy()}, rank=rank)
    data, sills = pck.Counts(coords, counts, 1), [np.diag(theirs.own)]
    sills += [np.outer(x, x) for x in np.transpose(theirs.loadings)]
    model = with_factors(pck.LMC([pck.Nugget()] * len(sills), sills), rank)
    ours = pck.lognormal.log_likelihood(model, data, np.reshape(theirs.intercepts, (-1, 1)))
    first, later, fitted = harness.timed(
        lambda: pck.lognormal.fit(data, [pck.Nugget()], rank=rank), 1
    )
    print(
        f"With no spatial term: glmmTMB {theirs.seconds:.1f} s; ours {first:.1f}, then {later:.1f}"
    )
    print(f"Log-likelihood at its estimates: {theirs.log_likelihood:.4f}, ours {ours:.4f}")
    print(f"AIC: {theirs.aic:.2f}, ours {fitted.summary().attrs['aic']:.2f}")


def held_out_means(coords, seen, names):
    """`(2, n, names)` predictions from the fit of all the species, and from each one's own."""
    data = pck.Counts(coords, seen, 1)
    maps = pck.lognormal.fit(data, rank=default_rank(data, None)).predict_all(coords)
    alone = (pck.lognormal.fit(pck.Counts(coords, seen[x], 1)).predict(coords) for x in names)
    return np.transpose([[maps[x].mean for x in names], [x.mean for x in alone]], (0, 2, 1))


def print_deviances(y, found):
    deviances = 2 * np.nanmean(xlogy(y, y / found) - y + found, axis=1)
    ratios = deviances[0] / deviances[1]
    print("Mean deviance of the joint fit, and of the single fits:", deviances.mean(axis=1))
    print(f"Wins: {np.sum(ratios < 1)}; geometric mean ratio {np.exp(np.log(ratios).mean()):.2f}")


def hidden():
    """One species at a time is hidden at 23 of the cores, and everything is fitted again."""
    (coords, counts), rng = mite_table(), np.random.default_rng(0)
    found = np.full((2, *counts.shape), np.nan)
    for a, name in enumerate(counts):
        out = rng.permutation(len(counts)) < 23
        seen = counts.assign(**{name: counts[name].mask(out)})
        found[:, out, a] = held_out_means(coords, seen, [name])[:, out, 0]
    print_deviances(counts.to_numpy(), found)


def all_hidden():
    """A fifth of every species' counts are hidden at once, in five folds."""
    (coords, counts), rng = mite_table(), np.random.default_rng(0)
    folds = np.column_stack([rng.permutation(len(counts)) % 5 for _ in counts])
    found = np.empty((2, *counts.shape))
    for out in folds == np.arange(5)[:, None, None]:
        found[:, out] = held_out_means(coords, counts.mask(out), list(counts))[:, out]
    print_deviances(counts.to_numpy(), found)


def time_large(p, seed):
    set_up()
    case, start = simulated(p, 1000, 4, seed), time.perf_counter()
    fitted = pck.lognormal.fit(case.data, rank=4)
    maps, seconds = fitted.predict_all(case.targets), [time.perf_counter() - start]
    memory, steps = harness.peak_gb(), int(fitted.estimates.steps)
    seconds += [
        harness.timed(lambda: pck.lognormal.fit(case.data, rank=4).predict_all(case.targets), 0)[0]
    ]
    return {"first": seconds[0], "again": seconds[1], "GB": memory, "steps": steps} | scores(
        case, fitted, maps
    )


def large():
    """At 1,000 sites with rank 4: the fit, and every variable at 300 new sites."""
    print(harness.hardware())
    for p, seed in [(10, 0), (100, 0)]:
        found = harness.in_fresh_process("benchmarks.many", "time_large", p, seed)
        print(p, seed, {name: round(x, 3) for name, x in found.items()}, flush=True)


def grids():
    """Every variable on a million cells, together and one by one."""
    grid = pck.Grid((0, 0, 100, 100), (1000, 1000))
    print(f"{harness.hardware()}\n| Variables | Rank | First | Together | One by one |")
    for p, rank in [(3, None), (20, 3)]:
        fitted = pck.lognormal.fit(simulated(p, 300, 3).data, rank=rank)
        first, together, _ = harness.timed(lambda x=fitted: x.predict_all(grid), 2)
        singly = harness.timed(lambda x=fitted, p=p: [x.predict(grid, a) for a in range(p)], 1)[1]
        print(f"| {p} | {rank} | {first:.1f} | {together:.1f} | {singly:.1f} |", flush=True)


if __name__ == "__main__":
    set_up()
    harness.run_sections(prior, small, ranks, hidden, all_hidden, mites, large, grids)
