"""The kernel predictor: the studies of García-Soidán and Cotos-Yáñez (2020), and its speed.

    python -m benchmarks.kernel [speed] [meuse] [counts] [tables_1_2] [tables_3_5]

A cell is our mean squared error ± its standard error, then the printed value in brackets.
Every method has its defaults, and no bandwidth sees the sites that are scored. The paper
does not give the mixing matrix of Tables 3 to 5, and we take that of Table 2. Its ranges
are read as practical ranges. Targets are the centres of 10 x 10 cells.
"""

import warnings
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxpck as pck
from benchmarks import harness, real_sets

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", pck.JaxpckWarning)

SIZES = [100, 225, 400, 625, 900]
TARGETS = pck.Grid((0, 0, 1, 1), (10, 10)).coords
MIXING = {
    0.99: np.sqrt([[0.1, 0.9], [0.2, 0.8]]),
    0.74: np.sqrt([[0, 0.9], [0.2, 0.25]]),
    0.57: np.sqrt([[0, 0.9], [0.2, 0.1]]),
}


def printed(text, *shape):
    return np.array(text.split(), float).reshape(shape) / 100


# Cokriging, kernel and kriging, in hundredths; in Table 4 kernel, linear and constant mean.
TABLE_1 = printed(
    """26 31 38 19 23 28 21 25 29  17 19 27 10 12 20 10 14 18  13 15 24 7 9 15 7 11 15
    18 20 38 14 17 29 17 21 30  17 20 26 8 10 17 8 9 14""", 5, 3, 3,
)  # fmt: skip
TABLE_2 = printed(
    """26 31 39 22 25 37 20 22 37 18 21 38 17 18 39  21 26 30 19 22 29 18 21 30 16 19 30 16 18 32
    19 21 28 18 19 28 17 19 27 15 18 27 15 17 28  17 20 26 17 18 25 16 17 25 15 17 26 14 16 25
    16 18 24 16 17 24 15 16 25 14 16 23 13 15 24""", 5, 5, 3,
)  # fmt: skip
TABLE_3 = printed(
    """16 20 27 33 21 40 43 29 48  10 11 20 25 18 33 35 24 40  8 8 18 21 16 29 31 22 37
    6 8 16 18 14 26 28 21 34  6 7 15 17 14 24 28 20 34""", 5, 3, 3,
)  # fmt: skip
TABLE_4 = printed("20 19 23 11 10 15 8 8 11 7 6 9 6 5 9", 5, 3)
TABLE_5 = printed("34 9 43 24 8 35 23 8 31 20 6 28 12 4 21", 5, 3)


def with_range(kind):
    return kind(0.5 / float(kind(1.0).practical_range))


ROUGH = pck.Nugget(), pck.Spherical(0.5)
SMOOTH = with_range(pck.Exponential), with_range(partial(pck.Matern, nu=2.0))


def draw(key, n1, n2, structures, mixing, squared=False, slope=0.0):
    """The sites, each variable's values at its own, and the first's at the targets."""
    place, field = jax.random.split(key)
    lattice = np.stack(np.meshgrid(*[np.linspace(0, 1, round(n2**0.5))] * 2), -1).reshape(-1, 2)
    coords = jnp.vstack([jax.random.uniform(place, (n1, 2)), lattice, TARGETS])
    v = pck.simulate.gaussian(field, pck.LMC(structures, np.eye(2)[:, None] * np.eye(2)), coords)
    z = jnp.where(squared, v**2, v) @ mixing.T + slope * jnp.outer(coords.sum(1), np.array([1, -1]))
    return coords[:-100], z[:-100], z[-100:, 0]


def apart(coords, z, n1, **options):
    first = np.arange(len(z)) < n1
    return pck.Measurements(coords, z, observed=np.column_stack([first, ~first]), **options)


def score(prediction, truth):
    lower, upper = prediction.interval()
    inside = jnp.where(prediction.status == 0, (lower <= truth) & (truth <= upper), jnp.nan)
    return jnp.stack([jnp.square(prediction.mean - truth).mean(), inside.mean()])


def both_krigers(coords, z, n1, structures, targets=TARGETS):
    sets = apart(coords, z, n1), pck.Measurements(coords[:n1], z[:n1, 0])
    return [pck.fit(data, structures, calibrate=False).predict(targets) for data in sets]


def three_methods(key, mixing, squared, slope, *, n1, n2, rough):
    coords, z, truth = draw(key, n1, n2, ROUGH if rough else SMOOTH, mixing, squared, slope)
    kinds = [pck.Spherical()] if rough else [pck.Exponential(), pck.Matern(nu=2.0)]
    cokriging, kriging = both_krigers(coords, z, n1, [pck.Nugget(), *kinds])
    kernel = pck.nonparametric.fit(apart(coords, z, n1)).predict(TARGETS)
    return jnp.stack([score(p, truth) for p in (cokriging, kernel, kriging)])


def wrong_models(key, *, n):
    coords, z, truth = draw(key, n, n, SMOOTH, MIXING[0.99])
    lists = [[pck.Nugget(), kind(), pck.Gaussian()] for kind in (pck.Exponential, pck.Spherical)]
    return jnp.stack([score(p, truth) for s in lists for p in both_krigers(coords, z, n, s)])


def with_trends(key, *, n):
    coords, z, truth = draw(key, n, n, SMOOTH, MIXING[0.99], slope=1.0)
    kernel = pck.nonparametric.fit(apart(coords, z, n), trend="local-linear").predict(TARGETS)
    kinds = [pck.Nugget(), pck.Exponential(), pck.Matern(nu=2.0)]
    linear = pck.fit(apart(coords, z, n, drift=coords), kinds, calibrate=False).predict(
        TARGETS, drift=TARGETS
    )
    return jnp.stack([score(p, truth) for p in (kernel, linear)])


def study(function, values, *args):
    """`(replicates, methods, 2)`; a method that fails has NaN, and the others stand."""
    count = 60 if values <= 500 else 30 if values <= 1000 else 15
    return pck.study.run(function, count, args=args, batch_size=1).results


@cache
def main_study(n1, n2, rough):
    function = partial(three_methods, n1=n1, n2=n2, rough=rough)
    return cache(lambda rho, *rest: study(function, n1 + n2, MIXING[rho], *rest))


def cell(results, prints):
    texts = []
    for errors, value in zip(results[:, :, 0].T, prints, strict=True):
        kept = errors[np.isfinite(errors)]
        lost = f" [{len(errors) - len(kept)} failed]" * (len(kept) < len(errors))
        spread = kept.std(ddof=1) / len(kept) ** 0.5
        texts.append(f"{kept.mean():.3f} ± {spread:.3f} ({value:.2f}){lost}")
    return " | ".join(texts)


def row(label, results, prints, kernel=1):
    print(f"| {label} | {cell(results, prints)} | {results[:, kernel, 1].mean():.2f} |", flush=True)


def tables_1_2():
    print("| Table, sites, correlation | Cokriging | Kernel | Kriging | Kernel's coverage |")
    sizes = [(100, 100), (400, 400), (900, 900), (100, 625), (625, 100)]
    for (n1, n2), prints in zip(sizes, TABLE_1, strict=True):
        for rho, values in zip(MIXING, prints, strict=True):
            row(f"1: {n1}, {n2}, {rho}", main_study(n1, n2, True)(rho, False, 0.0), values)
    for i, j in np.ndindex(5, 5):
        found = main_study(SIZES[i], SIZES[j], True)(0.99, False, 0.0)
        row(f"2: {SIZES[i]}, {SIZES[j]}", found, TABLE_2[i, j])
        jax.clear_caches()


def tables_3_5():
    print("| Table, sites | Cokriging | Kernel | Kriging | Kernel's coverage |")
    print("In Table 4: kernel, cokriging with a linear mean, and with a constant one")
    for i, n in enumerate(SIZES):
        run, wrong = main_study(n, n, False), study(partial(wrong_models, n=n), 2 * n)
        row(f"3: {n}, Exp-Mat", right := run(0.99, False, 0.0), TABLE_3[i, 0])
        for k, name in enumerate(["Exp-Gau", "Sph-Gau"]):
            found = np.stack([wrong[:, 2 * k], right[:, 1], wrong[:, 2 * k + 1]], axis=1)
            row(f"3: {n}, {name}", found, TABLE_3[i, k + 1])
        trends = study(partial(with_trends, n=n), 2 * n), run(0.99, False, 1.0)[:, :1]
        row(f"4: {n}", np.concatenate(trends, axis=1), TABLE_4[i], kernel=0)
        row(f"5: {n}", run(0.99, True, 0.0), TABLE_5[i])
        jax.clear_caches()


def meuse():
    """Cadmium at 52 sites and lead at 80 others predict cadmium at the last 23, in logarithms."""
    table = np.genfromtxt(real_sets.FOLDER / "meuse.csv", delimiter=",", names=True)
    sites = jnp.column_stack([table["x"], table["y"]])
    logs = jnp.log(jnp.column_stack([table["cadmium"], table["lead"]]))

    def split(key):
        order = jax.random.permutation(key, 155)
        coords, z, targets, truth = (
            sites[order[:132]],
            logs[order[:132]],
            sites[order[132:]],
            logs[order[132:], 0],
        )
        kernel = pck.nonparametric.fit(apart(coords, z, 52)).predict(targets)
        results = []
        for found in (*both_krigers(coords, z, 52, None, targets), kernel):
            raw = jnp.square(jnp.exp(found.mean) - jnp.exp(truth)).mean()
            results.append(jnp.append(score(found, truth), raw))
        return jnp.stack(results)

    found = pck.study.run(split, 200, batch_size=1)
    summary, raw = found.summary(), found.results[~found.failed, :, 2]
    print(f"{found.failed.sum()} failed\n| | Log error | Coverage | Error | Its 5% and 95% |")
    for k, name in enumerate(["cokriging", "kriging", "kernel"]):
        pairs = zip(summary.mean[k], summary.standard_error[k], strict=True)
        ends = np.percentile(raw[:, k], [5, 95]).round(1)
        print(f"| {name} | {' | '.join(f'{m:.3f} ± {s:.3f}' for m, s in pairs)} | {ends} |")
    print(
        f"the kernel beats cokriging in {np.mean(raw[:, 2] < raw[:, 0]):.0%} of the splits, ",
        end="",
    )
    print(f"and reaches the printed 0.8189 in {np.mean(raw[:, 2] <= 0.8189):.1%}")


def counts():
    """Coverage on the design of Payares-Garcia et al., with skewed populations."""
    from jaxpck.study import _paper as paper

    def replicate(key):
        data, risk = paper._draw_anywhere(key, paper.Scenario(0.6, 2))
        fits = pck.fit(data, calibrate=False), pck.nonparametric.fit(data)
        return jnp.stack([score(f.predict(data.coords[120:]), risk[120:, 0]) for f in fits])

    found = pck.study.run(replicate, 200, batch_size=1).summary()
    print(
        f"error and coverage of cokriging, then the kernel:\n{found.mean}\n{found.standard_error}"
    )


def speed():
    """A million cells from 13,000 values; the window holds about 32 of them."""
    print(harness.hardware())
    w, grid = harness.workload(10_000, 100), pck.Grid((0, 0, 100, 100), (1000, 1000))
    data = harness.as_counts(w)
    kernel = pck.nonparametric.fit(data, (32 / 1.3 / np.pi) ** 0.5, least_correlation=0)
    local = pck.condition(harness.model(), data, 16)
    print(f"the second variable's share is {float(kernel.shares[0, 1]):.2f}")
    for variance in (False, True):
        ours, peer = (
            harness.timed(partial(f.predict, grid, 0, variance), 2)[1] for f in (kernel, local)
        )
        print(
            f"variance={variance}: {ours:.2f} µs a cell, cokriging {peer:.1f}, ratio "
            f"{peer / ours:.1f}"
        )
    first, seconds, _ = harness.timed(lambda: pck.nonparametric.fit(data), 1)
    print(f"the default fit takes {seconds:.1f} s, or {first:.1f} with compilation")


if __name__ == "__main__":
    harness.run_sections(speed, meuse, counts, tables_1_2, tables_3_5)
