"""Fits as parts of a larger JAX program: estimates, flags, derivatives and failed members."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from benchmarks import calibration

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow = pytest.mark.slow
(COORDS, COUNTS, PEOPLE), PLACES, _ = calibration.Design(0, 60, 60, rate=0.01).draw(1)
X = 10 + 3 * np.sin(COORDS[:, 0] / 3) + np.random.default_rng(0).normal(size=60)
Y = np.round(COUNTS[:, 0] * np.exp(0.1 * (X - 10))) + 1
SUPPORT = pck.areal.Support(
    COORDS.repeat(2, 0) + np.tile([[0.2], [-0.2]], (60, 1)), 1, np.arange(120) // 2
)
FITS = {
    "linear": lambda y, n, x: pck.fit(pck.Counts(COORDS, y, n, drift=x)),
    "neighbours": lambda y, n, x: pck.fit(pck.Counts(COORDS, y, n, drift=x), neighbors=8),
    "trend": lambda y, n, x: pck.trend.fit(pck.Counts(COORDS, y, n), x),
    "areal": lambda y, n, x: pck.areal.fit(pck.Counts(COORDS, y, n), SUPPORT, covariates=x),
    "lognormal": lambda y, n, x: pck.lognormal.fit(pck.Counts(COORDS, y, n), covariates=x),
    "least squares": lambda y, n, x: pck.fit(pck.Counts(COORDS, y, n, drift=x), calibrate=False),
    "maximum likelihood": lambda y, n, x: pck.lognormal.fit(
        pck.Counts(COORDS, y, n), [pck.Exponential()], covariates=x, calibrate=False
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [x if x == "linear" else pytest.param(x, marks=slow) for x in FITS]
)
def test_estimates_are_the_summarys_under_jit_and_vmap_too(method):
    fitted = FITS[method](Y, PEOPLE, X)
    table, found = fitted.summary(), fitted.estimates
    assert_allclose(found.coefficients[0], table.estimate[:2])
    assert_allclose(found.coefficient_errors[0], table.standard_error[:2])
    assert np.isnan(found.log_likelihood) == (method == "least squares")
    assert found.steps > 2
    batch = jax.jit(jax.vmap(lambda y: FITS[method](y, PEOPLE, X).estimates))(np.array([Y, 0 * Y]))
    for name in ("coefficients", "coefficient_errors", "log_likelihood"):
        assert_allclose(getattr(batch, name)[0], getattr(found, name), rtol=1e-5)
        assert np.isnan(getattr(batch, name)[1]).all()
    assert batch.flags[0] == found.flags


@pytest.mark.slow
def test_a_batch_of_fits_has_estimates_and_a_given_model_has_no_steps():
    model, data = pck.LMC([pck.Exponential(3.0)], [2e-5]), pck.Counts(COORDS, Y, PEOPLE)
    batch = jax.vmap(lambda y: pck.condition(model, pck.Counts(COORDS, y, PEOPLE)))(
        np.array([Y, 2 * Y])
    )
    one = pck.condition(model, data).estimates
    assert_allclose(batch.estimates.coefficients[0], one.coefficients)
    assert (one.steps, one.flags, np.isnan(one.log_likelihood)) == (0, 0, True)
    near = pck.condition(model, data, 8).estimates
    assert_allclose(near.coefficient_errors, one.coefficient_errors, rtol=1e-4)
    known = pck.condition(model, data, means=0.01).estimates
    assert (known.coefficients.item(), known.coefficient_errors.item()) == (0.01, 0)


WEST = COORDS[:, 0] < 5
FLAGGED = {
    "no spatial structure": (pck.Flag.NO_STRUCTURE, np.round(PEOPLE / 100), PEOPLE, {}),
    "of the variation": (pck.Flag.DOMINANT_SITE, Y + 30_000 * (np.arange(60) == 3), PEOPLE, {}),
    "among those examined": (pck.Flag.PROPORTIONS, Y, Y + np.round(PEOPLE / 50), {}),
    "upper bound": (pck.Flag.SCALE_AT_BOUND, PEOPLE * COORDS[:, 0], PEOPLE, {"calibrate": False}),
    "perfectly correlated": (
        pck.Flag.PERFECT_CORRELATION,
        np.c_[Y, Y] * 1000,
        PEOPLE * 1e5,
        {"calibrate": False},
    ),
    "share too few": (
        pck.Flag.FEW_SHARED_SITES,
        np.where(np.arange(60)[:, None] % 2 == [0, 1], Y[:, None], np.nan),
        PEOPLE,
        {"calibrate": False},
    ),
}


@slow
@pytest.mark.parametrize("said", FLAGGED)
def test_a_warning_is_a_flag_that_survives_jit(said):
    flag, counts, exposure, options = FLAGGED[said]
    data = pck.Counts(COORDS, counts, exposure)
    with pytest.warns(pck.JaxpckWarning, match=said):
        eager = pck.fit(data, **options)
    traced = jax.jit(lambda data: pck.fit(data, **options))(data)
    assert flag in pck.Flag(int(eager.estimates.flags))
    assert traced.estimates.flags == eager.estimates.flags
    assert_allclose(traced.predict(PLACES).mean, eager.predict(PLACES).mean, rtol=1e-5)


def test_a_fit_with_no_warning_has_no_flag():
    with warnings.catch_warnings(action="error"):
        assert pck.fit(pck.Counts(COORDS, Y, PEOPLE)).estimates.flags == 0


@slow
@pytest.mark.parametrize("method", ["linear", "trend", "lognormal", "least squares"])
def test_first_and_second_derivatives_through_a_fit(method):
    tilt = np.random.default_rng(1).normal(size=60)

    def value(a):
        fitted = FITS[method](Y, PEOPLE * jnp.exp(a * tilt), X)
        return jnp.log(fitted.model.sills[-1, 0, 0] / fitted.model.structures[-1].scale)

    def with_slope(a):
        return jnp.stack(jax.jvp(value, (a,), (1.0,)))

    both = jax.jit(lambda a: jax.jvp(with_slope, (a,), (1.0,)))
    assert_allclose(both(0.05)[1], (both(0.0501)[0] - both(0.0499)[0]) / 2e-4, rtol=1e-4)


@slow
@pytest.mark.parametrize("method", ["linear", "trend", "lognormal", "least squares"])
def test_a_failed_member_adds_nothing_to_a_shared_gradient(method):
    def loss(shared, batch):
        def one(y):
            terms = {"covariates" if method in ("trend", "lognormal") else "drift": shared[1][:5]}
            found = FITS[method](y, *shared).predict(PLACES[:5], **terms)
            return jnp.where(found.status == 0, (found.mean + found.variance).sum(), 0)

        return jax.vmap(one)(batch).sum()

    gradient = jax.jit(jax.grad(loss))
    found, twice = (gradient((PEOPLE, X), np.array(x)) for x in ([Y, 0 * Y, -Y, Y], [Y] * 4))
    assert_allclose(found, np.array(twice) / 2, rtol=1e-6, atol=1e-16)


@pytest.mark.slow
def test_a_member_with_no_case_adds_nothing_to_the_gradient_in_a_given_model():
    def loss(scale, batch):
        def one(y):
            model = pck.LMC([pck.Exponential(scale)], [0.3])
            found = pck.lognormal.condition(model, pck.Counts(COORDS, y, PEOPLE)).predict(
                PLACES[:5]
            )
            return jnp.where(found.status == 0, found.mean.sum(), 0)

        return jax.vmap(one)(batch).sum()

    gradient = jax.jit(jax.grad(loss))
    assert_allclose(gradient(3.0, np.array([Y, 0 * Y])), gradient(3.0, np.array([Y, Y])) / 2)


@pytest.mark.slow
def test_what_stands_in_for_invalid_counts_is_not_seen():
    trend = pck.trend.fit_trend(pck.Counts(COORDS, Y, PEOPLE), X)

    def outputs(y):
        residuals = trend.residuals(pck.Counts(COORDS, y, PEOPLE), X)
        return pck.trend.residual_variance(residuals), pck.variogram(residuals).noise

    assert np.isfinite(jax.jit(outputs)(Y)).all()
    assert np.isnan(jax.jit(outputs)(-Y)).all()


@slow
def test_slopes_that_do_not_converge_under_jit_have_a_status():
    data, x = pck.Counts(COORDS, Y * ~WEST, PEOPLE), WEST * COORDS[:, 1]
    model = FITS["trend"](Y, PEOPLE, X).model
    with pytest.raises(pck.JaxpckError, match="did not converge"):
        pck.trend.condition(model, data, x)
    traced = jax.jit(lambda model: pck.trend.condition(model, data, x))(model)
    assert traced.status == pck.Status.NOT_CONVERGED
    assert np.isnan(traced.trend.coefficients).all()


@pytest.mark.parametrize("method", [pck, pck.lognormal])
def test_a_replaced_model_is_refused(method):
    model = pck.LMC([pck.Exponential(3.0)], [2e-5 if method is pck else 0.3])
    fitted = method.condition(model, pck.Counts(COORDS, Y, PEOPLE))

    def replaced(factor, part=lambda f: f.model.sills):
        return eqx.tree_at(part, fitted, factor * part(fitted))

    assert_allclose(replaced(1).predict(PLACES).mean, fitted.predict(PLACES).mean)
    for use in (
        lambda: replaced(4).predict(PLACES),
        lambda: replaced(1.01, lambda f: f.model.structures[0].scale).cross_validate(),
        lambda: replaced(4).summary(),
        lambda: jax.grad(lambda a: replaced(a).predict(PLACES).mean.sum())(1.0),
    ):
        with pytest.raises(ValueError, match=r"call condition\(model, fitted.data\)"):
            use()
    status = jax.jit(lambda f: f.predict(PLACES).status)
    assert (status(fitted), status(replaced(4))) == (0, pck.Status.INVALID_INPUT)


def many_sites(count):
    rng = np.random.default_rng(0)
    coords, people = rng.uniform(0, count**0.5, (count, 2)), rng.integers(200, 5000, count)
    waves = rng.normal(size=(200, 2)) / np.abs(rng.normal(size=(200, 1))) / 4
    field = 0.04 * np.cos(coords @ waves.T + rng.uniform(0, 6.28, 200)).sum(axis=1)
    return coords, rng.poisson(people * 0.01 * np.exp(field)).astype(float), people


@slow
@pytest.mark.parametrize("method", [pck, pck.lognormal])
def test_a_fit_in_blocks_is_the_same_under_jit_and_in_any_order(method):
    given, order = many_sites(1500), np.random.default_rng(1).permutation(1500)

    def numbers(*given):
        fitted = method.fit(pck.Counts(*given), neighbors=12)
        found = fitted.predict(PLACES[:20])
        return jnp.hstack([found.mean, found.variance, fitted.estimates.coefficient_errors[0]])

    expected = numbers(*given)
    assert_allclose(numbers(*(x[order] for x in given)), expected, rtol=1e-6)
    assert_allclose(jax.jit(numbers)(*given), expected, rtol=1e-6)


@slow
def test_traced_sites_are_conditioned_in_memory_that_grows_with_their_number():
    def planned(count):
        def run(*given):
            model = pck.LMC([pck.Exponential(3.0)], [0.3])
            return pck.lognormal.condition(model, pck.Counts(*given), 16).predict(PLACES).mean

        return jax.jit(run).lower(*many_sites(count)).compile().memory_analysis().temp_size_in_bytes

    assert planned(20_000) < min(4 * planned(5000), 100e6)


@slow
def test_a_rare_second_variable_leaves_the_targets_model_as_it_was():
    coords, counts, people = many_sites(4000)
    corner = np.where(coords.sum(axis=1) < 6, counts[::-1], np.nan)
    alone, both = (
        pck.fit(pck.Counts(coords, x, people), neighbors=16).summary().set_index("term")
        for x in (counts, np.c_[counts, corner])
    )
    columns = "Exponential scale", ["estimate", "standard_error"]
    assert_allclose(both.loc[columns].astype(float), alone.loc[columns].astype(float), rtol=0.15)


@slow
@pytest.mark.parametrize("empty", [2018, 2020])
@pytest.mark.parametrize("method", [pck.trend, pck.lognormal])
def test_a_level_with_no_case_gets_the_rule_of_three(method, empty):
    year = np.tile([2018, 2020, 2022], 20)
    terms = {"covariates": pck.Formula("C(year)", pd.DataFrame({"year": year}))}
    data = pck.Counts(COORDS, Y * (year != empty), PEOPLE)
    said = "first level of year" if empty == 2018 else "2020"
    with pytest.warns(pck.JaxpckWarning, match=f"{said}.* has no case of 'z0'.*half a case"):
        fitted = method.fit(data, **terms)
    assert pck.Flag.LEVEL_WITHOUT_CASES in pck.Flag(int(fitted.estimates.flags))
    assert_allclose(fitted.data.counts, data.counts)
    cases = fitted.total(COORDS, PEOPLE, year == empty, **terms)
    assert cases.mean[1] == pytest.approx(0.5, rel=0.2)
    assert 1.5 < cases.interval()[1][1] < 4
    traced = jax.jit(lambda data: method.fit(data, **terms).estimates)(data)
    assert_allclose(traced.coefficients, fitted.estimates.coefficients, rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "said"), [("binomial", "lognormal method has them"), ("poison", "must be one of")]
)
def test_the_areal_method_refuses_a_family_that_it_would_ignore(family, said):
    with pytest.raises(ValueError, match=said):
        pck.areal.fit(pck.Counts(COORDS, Y, PEOPLE), SUPPORT, family=family)
