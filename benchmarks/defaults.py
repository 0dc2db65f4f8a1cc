"""Which weights, bins and structures should be the default?

    python -m benchmarks.defaults

Each variant changes one setting. Simulation gives its mean squared error against the
true risk, and the public count sets its leave-one-out error, as ratios to the default's.
"""

import warnings
from functools import cache

import jax
import numpy as np

import jaxpck as pck
from benchmarks import designs, real_sets

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", pck.JaxpckWarning)

N, E, S = pck.Nugget(), pck.Exponential(), pck.Spherical()
DEFAULT = {"weights": "pairs/distance", "bins": 15, "reach": 1 / 3, "structures": (N, E)}
VARIANTS = {
    "default": {},
    "weights: pairs": {"weights": "pairs"},
    "weights: pairs/distance^2": {"weights": "pairs/distance^2"},
    "weights: equal": {"weights": "equal"},
    "bins: 10": {"bins": 10},
    "bins: 25": {"bins": 25},
    "to 1/4 of the diagonal": {"reach": 1 / 4},
    "to 1/2 of the diagonal": {"reach": 1 / 2},
    "exponential": {"structures": (E,)},
    "nugget + spherical": {"structures": (N, S)},
    "nugget + Matern 3/2": {"structures": (N, pck.Matern(nu=1.5))},
    "nugget + exponential + spherical": {"structures": (N, E, S)},
}
SITES, SEEN, REPLICATES = 200, 80, 150


def edges(coords, settings):
    diagonal = np.linalg.norm(np.ptp(coords, axis=0))
    return np.linspace(0, settings["reach"] * diagonal, settings["bins"] + 1)


def simulations():
    """The paper's fields, smooth fields, and weak fields with a nugget."""
    rng = np.random.default_rng(0)
    coords = rng.uniform(-10, 10, (SITES, 2))
    paper = [lambda h: np.exp(-h / 2), lambda h: designs.spherical(h / 5)], designs.SILLS
    related = np.array([[1, 0.7], [0.7, 1]])
    smooth = [lambda h: (1 + h / 2) * np.exp(-h / 2)], 0.3 * related[None]
    rough = (
        [lambda h: 1.0 * (h == 0), lambda h: np.exp(-h / 4)],
        np.multiply.outer([0.05, 0.1], related),
    )
    skewed = np.floor(1000 * rng.beta(0.1, 5, SITES)) + 1
    cases = {
        "paper": (paper, skewed + 49),
        "tiny": (paper, skewed),
        "smooth": (smooth, skewed + 4),
        "nugget": (rough, skewed + 9),
    }
    for name, (field, exposure) in cases.items():
        risk = np.exp(designs.gaussian_fields(rng, coords, *field, REPLICATES))
        yield name, (coords, exposure, risk, *designs.shared_counts(rng, risk, exposure, 0.4))


def as_data(coords, exposure, counts, joint):
    observed = np.column_stack([np.arange(SITES) < SEEN, np.ones(SITES, bool)])
    return pck.Counts(coords, counts, exposure, joint, observed=observed)


@jax.jit
def variograms(coords, exposure, counts, joint, edges):
    return jax.lax.map(
        lambda y: pck.variogram(as_data(coords, exposure, *y), edges=edges), (counts, joint)
    )


@cache
def fitter(weights):
    return jax.jit(
        lambda varios, structures: jax.lax.map(
            lambda v: pck.fit_lmc(v, structures, weights=weights), varios
        )
    )


@jax.jit
def errors(coords, exposure, risk, counts, joint, models):
    def one(item):
        model, truth, *y = item
        mean = pck.cokrige(model, as_data(coords, exposure, *y), coords, variance=False).mean
        return ((mean - truth[:, 0]) ** 2).mean()

    return jax.lax.map(one, (models, risk, counts, joint))


def simulated_errors(case, settings):
    coords, exposure, _, counts, joint = case
    varios = variograms(coords, exposure, counts, joint, edges(coords, settings))
    fits = fitter(settings["weights"])(varios, settings["structures"])
    return np.asarray(errors(*case, fits.model)), np.asarray(fits.steps)


def real_errors(data, settings):
    vario = pck.variogram(data, edges=edges(data.coords, settings))
    model = pck.fit_lmc(vario, settings["structures"], weights=settings["weights"]).model
    cokriger = pck.condition(model, data)
    return [float(cokriger.cross_validate(name).scores["rmse"]) ** 2 for name in data.names]


def main():
    cases, sets = dict(simulations()), [real_sets.load(name) for name in real_sets.SETS]
    print(
        "| Variant |",
        " | ".join(cases),
        "| real: geometric mean | real: worst | failed | most steps |",
    )
    base = None
    for label, change in VARIANTS.items():
        settings = DEFAULT | change
        simulated, steps = np.stack([simulated_errors(c, settings) for c in cases.values()], axis=1)
        real = np.concatenate([real_errors(data, settings) for data in sets])
        base = base or (simulated, real)
        ratios, real = simulated / base[0], real / base[1]
        cells = [f"{np.nanmean(r):.3f} ± {np.nanstd(r) / REPLICATES**0.5:.3f}" for r in ratios]
        cells += [f"{np.exp(np.log(real).mean()):.3f}", f"{real.max():.2f}"]
        print(
            f"| {label} |",
            " | ".join(cells),
            f"| {np.isnan(simulated).sum()} | {steps.max():.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
