"""1,000 replicates of the design of Payares-Garcia et al., beside R's gstat and NumPy.

    python -m benchmarks.speed_study

Every replicate simulates risks and counts, estimates three variograms, fits the sills and
makes 280 predictions with variances. All three keep the same 120 target sites throughout,
and may prepare whatever depends only on the sites. The peers run fewer replicates. gstat
has no noise in its variograms and no joint term, which spares it a little work. Both peers
clip a least-squares fit, which is cheaper than finding the best valid model as jaxpck does.
"""

import time
from types import SimpleNamespace

import jax
import numpy as np
from scipy import linalg

import jaxpck as pck
from benchmarks import designs, harness
from jaxpck.study import _paper as paper

jax.config.update("jax_enable_x64", True)
ORDER, KEPT = np.random.default_rng(0).permutation(400), paper.KEPT


def replicate(fixed_scales):
    def function(key):
        data, risk = paper.draw(key, paper.Scenario(0.6, 0), ORDER)
        return paper.analyse(data, risk, fixed_scales)["mspe"]

    return function


def numpy_loop(replicates):
    rng, sites = np.random.default_rng(1), paper.SITES[ORDER]
    h = np.linalg.norm(sites[:, None] - sites, axis=-1)
    rho = np.stack([np.exp(-h / 2), designs.spherical(h / 5)])
    roots, loadings = np.linalg.cholesky(rho), np.stack([designs.root(s).T for s in designs.SILLS])
    blocks, pairs, entries = [slice(KEPT), slice(400)], {}, [(0, 0), (0, 1), (1, 1)]
    unit, weights = np.zeros((2, 9, 2, 2)), np.zeros((9, 2, 2))
    for a, b in entries:
        i, j = np.nonzero(np.triu(h[blocks[a], blocks[a]] <= 8, 1))
        pairs[a, b] = i, j, (slot := np.searchsorted(paper.EDGES, h[i, j]) - 2)
        lag = np.bincount(slot, h[i, j]) / np.bincount(slot)
        unit[:, :, a, b] = unit[:, :, b, a] = 1 - np.exp(-lag / 2), 1 - designs.spherical(lag / 5)
        weights[:, a, b] = weights[:, b, a] = np.bincount(slot) / lag
    gram = np.einsum("kjab,ljab,jab->klab", unit, unit, weights)
    drift, scores = np.repeat(np.eye(2), [KEPT, 400], axis=0), []
    start = time.perf_counter()
    for _ in range(replicates):
        risk = np.exp((roots @ rng.standard_normal((2, 400, 2)) @ loadings).sum(axis=0))
        n = rng.integers(500, 2001, 400).astype(float)
        counts, joint = designs.shared_counts(rng, risk, n, 0.6)
        z, gamma, m = counts / n[:, None], np.zeros((9, 2, 2)), np.zeros((2, 2))
        for a, b in entries:
            i, j, slot = pairs[a, b]
            m[a, b] = m[b, a] = (counts[:, a] if a == b else joint)[blocks[a]].sum() / n[
                blocks[a]
            ].sum()
            w = 1 / (1 / n[i] + 1 / n[j])
            terms = w * (z[i, a] - z[j, a]) * (z[i, b] - z[j, b]) - m[a, b]
            gamma[:, a, b] = gamma[:, b, a] = np.bincount(slot, terms) / np.bincount(slot, 2 * w)
        sills = clipped_fit(gram, np.einsum("kjab,jab->kab", unit, weights * gamma))
        system = np.zeros((520, 520), order="F")
        for a, b in entries:
            block = (
                sills[0, a, b] * rho[0][blocks[b], blocks[a]]
                + sills[1, a, b] * rho[1][blocks[b], blocks[a]]
            )
            block[np.diag_indices(block.shape[1])] += m[a, b] / n[blocks[a]]
            system[b * KEPT : b * KEPT + len(block), a * KEPT : a * KEPT + block.shape[1]] = block
        cross = [
            sills[0, a, 0] * rho[0][blocks[a], KEPT:] + sills[1, a, 0] * rho[1][blocks[a], KEPT:]
            for a in (0, 1)
        ]
        factor = linalg.cholesky(system, lower=True, overwrite_a=True, check_finite=False)
        right = np.column_stack([np.r_[z[:KEPT, 0], z[:, 1]], drift, np.vstack(cross)])
        solved = linalg.solve_triangular(factor, right, lower=True, check_finite=False)
        y, g, v = solved[:, 0], solved[:, 1:3], solved[:, 3:]
        beta, gap = np.linalg.solve(g.T @ g, g.T @ y), np.array([[1], [0]]) - g.T @ v
        mean = beta[0] + (y - g @ beta) @ v
        variance = (
            sills[:, 0, 0].sum()
            - np.einsum("ij,ij->j", v, v)
            + (gap * np.linalg.solve(g.T @ g, gap)).sum(axis=0)
        )
        scores.append((np.mean((mean - risk[KEPT:, 0]) ** 2), variance.mean()))
    return (time.perf_counter() - start) / replicates, np.median(np.array(scores)[:, 0])


def clipped_fit(gram, right):
    """As gstat's fit.lmc: least squares for each entry, then clip the eigenvalues."""
    sills = np.linalg.solve(gram.transpose(2, 3, 0, 1), right.transpose(1, 2, 0)[..., None])
    values, axes = np.linalg.eigh(sills[..., 0].transpose(2, 0, 1))
    return axes * np.maximum(values, 0)[:, None] @ axes.mT


def peak_memory(replicates):
    """The same chain on every 8th site, so that 100,000 replicates take a minute or two."""
    sites, model = paper.SITES[ORDER[:50]], harness.model()

    def small(key):
        first, second = jax.random.split(key)
        risk = pck.simulate.log_gaussian(first, model, sites)
        counts, _ = pck.simulate.counts(second, risk, 1000)
        data = pck.Counts(sites, counts, 1000)
        fitted = pck.fit_lmc(
            pck.variogram(data, edges=paper.EDGES), model.structures, fixed_scales=True
        )
        return pck.cokrige(fitted.model, data, sites).variance.mean()

    found = pck.study.run(small, replicates)
    return harness.peak_gb(), int(found.failed.sum())


def main(many):
    from threadpoolctl import threadpool_limits

    sites = SimpleNamespace(
        coords=paper.SITES[ORDER], counts=np.ones((400, 2)), exposure=np.ones(400)
    )
    peer = harness.gstat("study", sites, replicates=40)
    with threadpool_limits(1):
        serial = numpy_loop(150)
    numpy, numpy_mspe = min(serial, numpy_loop(150))
    print(
        f"{harness.hardware()}\n| | ms a replicate | x gstat | x NumPy | compile, s | median MSPE |"
    )
    print(f"| {peer.about} | {1e3 * peer.seconds:.0f} | | | | {peer.mspe:.2f} |")
    print(f"| NumPy | {1e3 * numpy:.1f} | | | | {numpy_mspe:.2f} |")
    for label, function in [("fixed scales", replicate(True)), ("fitted scales", replicate(False))]:
        first, seconds, found = harness.timed(lambda f=function: pck.study.run(f, 1000), 1)
        ratios = f"{1e3 * peer.seconds / seconds:.0f} | {1e3 * numpy / seconds:.1f}"
        print(
            f"| {label} | {seconds:.1f} | {ratios} | {first - seconds:.0f} | "
            f"{np.nanmedian(found.results):.2f} |",
            flush=True,
        )
    for replicates in many:
        peak, failed = harness.in_fresh_process("benchmarks.speed_study", "peak_memory", replicates)
        print(f"{replicates:,} replicates: peak {peak:.2f} GB, {failed} failed", flush=True)


if __name__ == "__main__":
    main([1000, 100_000])
