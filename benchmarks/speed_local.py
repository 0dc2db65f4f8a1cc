"""Moving neighbourhoods and variograms at 10,000 sites, beside gstat and krigekit.

    python -m benchmarks.speed_local

The peers get 100 whole rows of the 1000 x 1000 grid, so their caches work as on all of
it, and both predict the two variables. Every time includes the neighbour search.
"""

import jax
import numpy as np

import jaxpck as pck
from benchmarks import harness
from benchmarks.designs import SILLS

jax.config.update("jax_enable_x64", True)
GRID, BAND = pck.Grid((0, 0, 100, 100), (1000, 1000)), slice(450_000, 550_000)


def krigekit(w, targets):
    from krigekit import Kriging

    k = Kriging(nvar=2, std_ck=True)
    for a in range(2):
        seen = ~np.isnan(w.counts[:, a])
        y, n = w.counts[seen, a], w.exposure[seen]
        k.set_obs(a + 1, w.coords[seen], y / n, variance=y.sum() / n.sum() / n)
    for a, b in [(0, 0), (0, 1), (1, 1)]:
        k.set_vgm(a + 1, b + 1, "exp", sill=SILLS[0, a, b], a_major=6.0)  # a practical range
        k.set_vgm(a + 1, b + 1, "sph", sill=SILLS[1, a, b], a_major=5.0)
    k.set_grid(targets)
    for a in range(2):
        k.set_search(a + 1, nmax=16)
    k.solve()
    return k.get_results()[0]


def neighbourhoods(w):
    targets, data = GRID.coords[BAND], harness.as_counts(w)
    peer = harness.gstat("predict", w, targets, nmax=16)
    _, kit, kit_mean = harness.timed(lambda: krigekit(w, targets), 2)
    kit_gap = abs(np.reshape(kit_mean, (len(targets), -1))[:, 0] / peer.mean - 1).max()
    print(f"{peer.about}: {10 * peer.seconds:.1f} µs a cell")
    print(f"krigekit: {10 * kit:.1f} µs a cell, within {kit_gap:.0e} of gstat")
    print("| | µs a cell | x gstat | x krigekit | compile, s | gap to gstat |")
    for label, neighbors in [("own", 16), ("shared", pck.Nearest(16, shared=True))]:
        first, seconds, result = harness.timed(
            lambda n=neighbors: pck.cokrige(harness.model(), data, GRID, neighbors=n)
        )
        ours = np.reshape([result.mean, result.variance], (2, -1))[:, BAND]
        gap = f"{abs(ours / [peer.mean, peer.variance] - 1).max():.0e}" if label == "own" else ""
        ratios = f"{10 * peer.seconds / seconds:.1f} | {10 * kit / seconds:.1f}"
        print(f"| {label} | {seconds:.2f} | {ratios} | {first - seconds:.1f} | {gap} |")


def variograms(w):
    print("| variogram | s | gstat, s | x gstat | compile, s | same pairs |")
    one = pck.Counts(w.coords, w.counts[:, 1], w.exposure)
    for variables, data in [(["b"], one), (["a", "b"], harness.as_counts(w))]:
        peer = harness.gstat("variogram", w, variables=variables)
        first, seconds, vario = harness.timed(lambda d=data: pck.variogram(d, 15, 50.0), 7)
        same = np.array_equal(vario.pairs[:, -1, -1], peer.pairs)
        times = f"{seconds:.3f} | {peer.seconds:.2f} | {peer.seconds / seconds:.1f}"
        print(f"| {len(variables)} variables | {times} | {first - seconds:.1f} | {same} |")


if __name__ == "__main__":
    print(harness.hardware())
    neighbourhoods(harness.workload(10_000, 100))
    variograms(harness.workload(10_000, 100))
