"""The simulation that De Oliveira (2013) plans: which estimators should be the default?

    python -m benchmarks.estimators [accuracy] [scale]

150 sites on 20 x 20, log-risk 0.5 x + a field of sill 0.3 and exponential scale 2, and
log-normal exposures with a mean of 5 or 50. Every estimator sees the same replicates.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxpck as pck
from benchmarks import harness
from jaxpck import trend

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", pck.JaxpckWarning)
RNG = np.random.default_rng(0)
SITES, X, SPREAD = (
    RNG.uniform(0, 20, (150, 2)),
    RNG.normal(size=150),
    np.exp(RNG.normal(size=150) - 0.5),
)
SILL, REPLICATES = 0.3, 400
TRUTH = pck.LMC([pck.Exponential(2.0)], [SILL])
EDGES = np.linspace(0, 6, 5)


def draw(key, level):
    field, cases = jax.random.split(key)
    risk = pck.simulate.log_gaussian(field, TRUTH, SITES, 0.5 * X[:, None] - SILL / 2)[:, 0]
    return pck.Counts(
        SITES, pck.simulate.counts(cases, risk, level * SPREAD)[0], level * SPREAD
    ), risk


def moments(key, level):
    """Errors relative to the truth."""
    data, errors = draw(key, level)[0], {}
    fits = {family: trend.fit_trend(data, X, family) for family in ("poisson", "negative_binomial")}
    residuals = fits["poisson"].residuals(data, X)
    for name in ("weighted", "unweighted", "regression", "christensen"):
        vario = pck.variogram(residuals, edges=EDGES, estimator=name)
        errors[f"variogram, {name}"] = (
            vario.gamma / (np.exp(SILL) - jnp.exp(SILL * jnp.exp(-vario.distance / 2))) - 1
        )
    for name in ("weighted", "unweighted", "regression"):
        errors[f"variance, {name}"] = trend.residual_variance(residuals, name) / np.expm1(SILL) - 1
    errors["variance, negative binomial"] = (
        fits["negative_binomial"].dispersion / np.expm1(SILL) - 1
    )
    errors |= {f"slope, {name}": fit.coefficients[0, 1] / 0.5 - 1 for name, fit in fits.items()}
    return {name: jnp.stack([error.mean(), jnp.mean(error**2)]) for name, error in errors.items()}


def whole_fit(**options):
    def function(key, level):
        data, risk = draw(key, level)
        found = trend.fit(
            data, X, [pck.Exponential()], exponentiated=True, calibrate=False, **options
        )
        prediction = found.predict(SITES, covariates=X)
        lower, upper = prediction.interval()
        relative = (prediction.mean - risk) / np.exp(0.5 * X)
        return jnp.array(
            [
                found.trend.coefficients[0, 1],
                found.model.sills.sum(),
                found.model.structures[0].scale,
                jnp.mean(relative**2),
                jnp.mean((lower < risk) & (risk < upper), dtype=float),
            ]
        )

    return function


def at_scale():
    w = harness.workload(100_000, 316)
    data = pck.Counts(w.coords, w.counts[:, 1], w.exposure)
    seconds, _, found = harness.timed(
        lambda: trend.fit(data, w.coords[:, 0], neighbors=16, likelihood="pairwise"), 0
    )
    return seconds, harness.peak_gb(), int(found.status)


def accuracy():
    print("| relative error | bias, mean 5 | RMSE | bias, mean 50 | RMSE |")
    found = [
        pck.study.run(moments, REPLICATES, args=(level,), batch_size=20).summary()
        for level in (5.0, 50.0)
    ]
    for name in found[0]:
        cells = (
            f"{s[name].mean[0]:.3f} ± {s[name].standard_error[0]:.3f} | "
            f"{s[name].mean[1] ** 0.5:.2f}"
            for s in found
        )
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
    print(
        "| fit, mean 5 | slope RMSE | median sill | median scale | risk MSE | coverage | failed |"
    )
    for options in [
        {"family": "poisson"},
        {"family": "negative_binomial"},
        {"likelihood": "gaussian", "family": "poisson"},
        {"likelihood": "pairwise", "family": "poisson"},
    ]:
        study = pck.study.run(whole_fit(**options), REPLICATES // 2, args=(5.0,), batch_size=1)
        slope, sill, scale, error, coverage = study.results[~study.failed].T
        slope_error = np.mean((slope - 0.5) ** 2) ** 0.5
        middle = f"{slope_error:.3f} | {np.median(sill):.2f} | {np.median(scale):.2f}"
        risk = f"{error.mean():.4f} ± {error.std() / len(error) ** 0.5:.4f} | {coverage.mean():.3f}"
        print(
            f"| {next(iter(options.values()))} | {middle} | {risk} | {study.failed.sum()} |",
            flush=True,
        )


def scale():
    seconds, peak, status = harness.in_fresh_process("benchmarks.estimators", "at_scale")
    print(f"pairwise fit of 100,000 sites: {seconds:.0f} s, {peak:.2f} GB, status {status}")


if __name__ == "__main__":
    harness.run_sections(accuracy, scale)
