"""Counts over time: speed beside gstat, recovery, and forecasts of simulated outbreaks.

python -m benchmarks.space_time [speed] [growth] [coverage] [recovery] [related] [bursty]
"""

import warnings

import jax
import numpy as np
from scipy import special

import jaxpck as pck
from benchmarks import harness

# Scales and sills of the log-risk's nugget, lasting pattern, course and interaction.
SPACE, TIME, SILLS = (None, 6.0, None, 3.0), (None, None, 6.0, 4.0), (0.03, 0.1, 0.1, 0.1)
TRUTH = np.array([np.log(10), SPACE[1], TIME[2], SPACE[3], TIME[3], *SILLS])


def panel(places, weeks, seed, correlation=0.0):
    """Rows of x, y and week, week by week; two risks about 1 there; and each row's exposure."""
    rng = np.random.default_rng(seed)
    coords, steps = rng.uniform(0, 20, (places, 2)), np.arange(weeks, dtype=float)

    def root(points, scale, constant):
        if scale is None:
            return np.ones((len(points), 1)) if constant else np.eye(len(points))
        return np.linalg.cholesky(np.exp(-harness.distances(points) / scale))

    field, mixing = 0, np.linalg.cholesky([[1, correlation], [correlation, 1]])
    for k, sill in enumerate(SILLS):
        across, along = root(coords, SPACE[k], k), root(steps[:, None], TIME[k], k)
        white = rng.normal(size=(2, along.shape[1], across.shape[1]))
        field += sill**0.5 * (along @ white @ across.T).reshape(2, -1).T @ mixing.T
    rows = np.column_stack([np.tile(coords, (weeks, 1)), steps.repeat(places)])
    return rows, np.exp(field), np.tile(rng.lognormal(0, 0.7, places), weeks), rng


def speed():
    """Each time holds the conditioning, and means and variances at the targets."""
    space, time = pck.Exponential(3.0), pck.Exponential(4.0)
    model = pck.LMC(
        [pck.SpaceTime(*x) for x in [(space, None), (None, time), (space, time)]], [1, 1, 1]
    )
    print("| Values | Neighbours | Predictions a second | krigeST's | Ratio | Compile, s | Gap |")
    for places, weeks, k, count, theirs in [
        (40, 25, None, 200_000, 5000),
        (140, 100, 48, 50_000, 500),
    ]:
        rows, risk, _, rng = panel(places, weeks, 0)
        targets = rng.uniform(0, [20, 20, weeks], (count, 3))
        targets[:, 2] = np.sort(np.floor(targets[:, 2]))
        sample = slice(0, None, count // theirs)
        tables = {"sites": np.column_stack([rows, risk[:, 0]]), "targets": targets[sample]}
        peer = harness.in_r("space_time.R", "krige", tables, nmax=k or 0)

        def ours(rows=rows, risk=risk, targets=targets, k=k):
            data = pck.Measurements(rows[:, :2], risk[:, 0], time=rows[:, 2])
            return pck.cokrige(model, data, targets[:, :2], neighbors=k, time=targets[:, 2])

        first, later, found = harness.timed(ours, 2)
        rates = count / later, theirs / peer.seconds
        print(
            f"| {len(rows):,} | {k} | {rates[0]:,.0f} | {rates[1]:,.0f} | "
            f"{rates[0] / rates[1]:.0f} | "
            f"{first - later:.1f} | {abs(found.mean[sample] - np.array(peer.mean)).max():.0e} |",
            flush=True,
        )


def whole_job(weeks):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pck.JaxpckWarning)
    rows, risk, exposure, rng = panel(140, weeks, 0)
    data = pck.Counts(
        rows[:, :2], rng.poisson(5 * exposure * risk[:, 0]), exposure, time=rows[:, 2]
    )
    fit, _, fitted = harness.timed(lambda: pck.lognormal.fit(data), 0)
    smooth = harness.timed(lambda: fitted.predict(data.coords, time=data.time), 0)[0]
    return fit, smooth, harness.peak_gb()


def growth():
    print("| Rows | Log-Gaussian fit, s | Every row predicted, s | Peak GB |")
    for weeks in (100, 1000):
        found = harness.in_fresh_process("benchmarks.space_time", "whole_job", weeks)
        print(f"| {140 * weeks:,} | {' | '.join(f'{x:.3g}' for x in found)} |", flush=True)


def coverages(method, seed):
    """30 places and 30 weeks are seen but for a tenth."""
    rows, risk, exposure, rng = panel(40, 31, seed)
    new, ahead = np.arange(len(rows)) % 40 >= 30, rows[:, 2] == 30
    known = np.flatnonzero(~new & ~ahead)
    seen, risk = np.isin(np.arange(len(rows)), rng.permutation(known)[:810]), 5 * risk[:, 0]
    counts = rng.poisson(exposure * risk)
    fitted = method.fit(
        pck.Counts(rows[seen, :2], counts[seen], exposure[seen], time=rows[seen, 2])
    )
    found = fitted.predict(rows[:, :2], time=rows[:, 2])
    covered = np.diff(np.array(found.interval()) > risk, axis=0)[0]
    lower, upper = fitted.count_interval(found, np.where(ahead, exposure, np.nan))
    parts = [covered[x].mean() for x in (seen, ~seen & ~new & ~ahead, new & ~ahead, ahead)]
    return [*parts, ((lower <= counts) & (counts <= upper))[ahead].mean()]


def coverage(count=60):
    print("| Method | Seen | Gaps | New places | Next week | Its counts |")
    for name, method in {"linear": pck, "log-Gaussian": pck.lognormal}.items():
        covered = [coverages(method, x) for x in range(count)]
        cells = zip(np.mean(covered, axis=0), np.std(covered, axis=0) / count**0.5, strict=True)
        print(
            f"| {name} | {' | '.join(f'{100 * a:.1f} ({100 * b:.1f})' for a, b in cells)} |",
            flush=True,
        )


TERMS = [
    "intercept",
    "Exponential x constant space scale",
    "constant x Exponential time scale",
    "Exponential x Exponential space scale",
    "Exponential x Exponential time scale",
    "Nugget sill",
    "Exponential x constant sill",
    "constant x Exponential sill",
    "Exponential x Exponential sill",
]


def estimates(seed):
    """The default log-Gaussian fit of 80 places and 60 weeks; NaN for a term that it replaced."""
    rows, risk, exposure, rng = panel(80, 60, seed)
    data = pck.Counts(
        rows[:, :2], rng.poisson(10 * exposure * risk[:, 0]), exposure, time=rows[:, 2]
    )
    summary = pck.lognormal.fit(data).summary()
    return summary.set_index("term").reindex(TERMS)


def recovery(count=40):
    summaries = [estimates(x) for x in range(count)]
    found, lower, upper = (
        np.array([x[k] for x in summaries]) for k in ("estimate", "lower", "upper")
    )
    held, fitted = ((lower < TRUTH) & (upper > TRUTH)).sum(axis=0), np.isfinite(found).sum(axis=0)
    print("| Term | Truth | Median estimate | Covered | Of |")
    for row in zip(TERMS, TRUTH, np.nanmedian(found, axis=0), held, fitted, strict=True):
        print("| {} | {:g} | {:.3g} | {} | {} |".format(*row))


def outbreaks(seed, places=20, weeks=104):
    """Rare introductions that each set off a chain of infections, until the susceptible run out."""
    rng = np.random.default_rng(seed)
    coords, people = rng.uniform(0, 20, (places, 2)), rng.lognormal(9, 0.6, places)
    contact = np.exp(-harness.distances(coords) / 1.5)
    contact /= contact.sum(axis=0)
    cases, immune = np.zeros((weeks + 1, places)), np.zeros(places)
    for week in range(weeks):
        due = 1.6 * np.exp(-immune / (0.01 * people)) * (contact @ cases[week]) + 1e-6 * people
        cases[week + 1] = rng.poisson(due * rng.gamma(5, 1 / 5, places))
        immune = 0.98 * immune + cases[week + 1]
    return coords, people, cases[1:]


def bursty_deviances(seed, last=26):
    """Mean Poisson deviances of our forecasts, and of the last two weeks' mean with 3 floors."""
    coords, people, cases = outbreaks(seed)
    weeks, places = cases.shape

    def first(count):
        rows = np.tile(coords, (count, 1)), cases[:count].ravel(), np.tile(people, count)
        return pck.Counts(*rows, time=np.arange(count).repeat(places))

    fitted = pck.lognormal.condition(pck.lognormal.fit(first(weeks - last)).model, first(weeks))
    ours = fitted.cross_validate(folds=last, hold_out="future").mean.reshape(last, places) * people
    y, overall = cases[-last:], people * cases[:-last].sum() / people.sum() / (weeks - last)
    recent = (cases[-last - 1 : -1] + cases[-last - 2 : -2]) / 2
    means = [ours, *(np.maximum(recent, floor * overall) for floor in (0.01, 0.1, 0.3))]
    return [2 * np.mean(special.xlogy(y, y / x) - y + x) for x in means]


def bursty(count=20):
    ours, *floors = np.transpose([bursty_deviances(seed) for seed in range(count)])
    best = min(floors, key=np.mean)
    ratio = ours.mean() / best.mean()
    error = (ours - ratio * best).std(ddof=1) / best.mean() / count**0.5
    print(
        f"Deviance {ours.mean():.3f}, and {best.mean():.3f} for the last two weeks' mean with the "
        f"best floor: a ratio of {ratio:.2f} ({error:.2f}). "
        f"Lower in {(ours < best).sum()} of {count}."
    )


def with_and_without(seed):
    """Squared errors of the last 8 weeks' forecasts of a rare risk: alone, and beside a common."""
    rows, risk, exposure, rng = panel(25, 28, seed, 0.8)
    counts, errors = rng.poisson(exposure[:, None] * risk * [0.5, 20]), []
    for p in (1, 2):
        past, every = (
            pck.Counts(rows[:n, :2], counts[:n, :p], exposure[:n], time=rows[:n, 2])
            for n in (500, 700)
        )
        fitted = pck.lognormal.condition(pck.lognormal.fit(past).model, every)
        found = fitted.cross_validate(folds=8, hold_out="future")
        errors.append(np.mean((found.mean - 0.5 * risk[np.asarray(found.rows), 0]) ** 2))
    return errors


def related(count=10):
    alone, both = np.transpose([with_and_without(seed) for seed in range(count)])
    ratio = both.mean() / alone.mean()
    error = (both - ratio * alone).std(ddof=1) / alone.mean() / count**0.5
    print(f"Squared error with the related count: {ratio:.2f} ({error:.2f}) of that without")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pck.JaxpckWarning)
    print(harness.hardware())
    harness.run_sections(speed, growth, coverage, recovery, related, bursty)
