import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxpck as pck
from tests import oracles


@pytest.mark.slow
@pytest.mark.parametrize("nu", [0.2, 0.5, 1, 1.5, 1.9, 2, 2.5, 3, 7.3, 30])
def test_matern_and_its_slope_equal_scipy(nu, bits):
    r = np.concatenate([np.geomspace(1e-6, 300, 200), [1.999999, 2]])
    norm = 2 ** (1 - nu) / special.gamma(nu)
    correlation = pck.Matern(1.0, nu).correlation
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(correlation)))(jnp.asarray([0, *r]))
    tolerance = 1e-12 if bits == 64 else 2e-5
    assert value[0] == 1
    assert np.isfinite(slope[0])
    assert_allclose(value[1:], norm * r**nu * special.kv(nu, r), atol=tolerance, rtol=0)
    assert_allclose(
        slope[1:], -norm * r**nu * special.kv(nu - 1, r), atol=100 * tolerance, rtol=10 * tolerance
    )


def test_practical_range():
    assert pck.Exponential(2.0).practical_range == pytest.approx(2 * np.log(20))
    assert pck.Matern(2.0, 0.5).practical_range == pytest.approx(2 * np.log(20))
    assert pck.Gaussian(2.0).practical_range == pytest.approx(2 * np.log(20) ** 0.5)
    assert pck.PoweredExponential(2.0, 0.4).practical_range == pytest.approx(2 * np.log(20) ** 2.5)
    assert pck.Spherical(2.0).practical_range == 2
    assert pck.Nugget().practical_range == 0


@pytest.mark.slow
def test_model_covariance_and_variogram():
    h = np.array([[0, 0.5, 2], [4, 5, 9]])
    expected = oracles.covariance(h[..., None, None], np.arange(3)[:, None], np.arange(3))
    assert_allclose(oracles.model(3).covariance(h), expected, atol=1e-15)
    assert_allclose(oracles.model(3).variogram(h), expected[0, 0] - expected, atol=1e-15)


def test_the_printout_names_its_conventions():
    text = repr(pck.LMC([pck.Exponential(2.0)], [[[4, 1], [1, 9]]], names=["a", "b"]))
    assert "partial sills" in text
    assert " ".join(text.splitlines()[1].split()) == "structure scale practical range a b a x b"
    assert text.splitlines()[2].split() == ["Exponential", "2", "5.991", "4", "9", "1"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pck.Exponential(-1), "scale must be"),
        (lambda: pck.Matern(0, 1), "scale must be"),
        (lambda: pck.Matern(1, 0), "nu must be"),
        (lambda: pck.PoweredExponential(1, 2.5), "at most 2"),
        (lambda: pck.LMC([pck.Exponential()], [1]), "needs a scale"),
        (lambda: pck.LMC([pck.Exponential], [1]), "structures must be"),
        (lambda: pck.LMC([pck.Nugget()], np.eye(2)), r"shape \(1, p, p\)"),
        (lambda: pck.LMC([pck.Nugget()], [-1e-20]), "semi-definite"),
        (lambda: pck.LMC([pck.Nugget()], [[[1e-14, 2e-7], [2e-7, 1]]]), "semi-definite"),
        (lambda: pck.LMC([pck.Nugget()], [[[1, 0.1], [0.2, 1]]]), "symmetric"),
    ],
)
def test_invalid_models(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
