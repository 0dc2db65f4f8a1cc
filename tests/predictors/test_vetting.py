"""A fitted model that the data refute is mended, and said to be."""

from contextlib import nullcontext

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck

pytestmark = pytest.mark.filterwarnings("ignore:the scale of")
RNG = np.random.default_rng(3)
COORDS, TARGETS = RNG.uniform(0, 10, (100, 2)), RNG.uniform(0.5, 9.5, (200, 2))
NOISE = RNG.normal(0, 0.01, 100)


def height(xy):
    return 3 * np.sin(xy[:, 0] / 2.5) + 2 * np.cos(xy[:, 1] / 2)


def assert_holds(prediction):
    errors = prediction.mean - height(TARGETS)
    assert np.sqrt(np.mean(errors**2)) < 0.03
    assert np.mean(errors**2 < 4 * prediction.variance) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("nugget", [[], [pck.Nugget()]], ids=["alone", "with a nugget"])
@pytest.mark.parametrize("calibrate", [False, True])
def test_a_smooth_structure_gets_the_nugget_that_its_variogram_hides(nugget, calibrate, bits):
    data = pck.Measurements(COORDS, height(COORDS) + NOISE)
    raised = pytest.warns(pck.JaxpckWarning, match="refute.*nugget was raised")
    with nullcontext() if calibrate and nugget else raised:
        fitted = pck.fit(data, [*nugget, pck.Gaussian()], calibrate=calibrate)
    assert_holds(fitted.predict(TARGETS))
    assert 0.3 < fitted.cross_validate().scores["msse"] < 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the data refute")
def test_under_jit_it_is_mended_alike_or_flagged():
    def run(values, structures):
        return pck.fit(pck.Measurements(COORDS, values), structures, calibrate=False).predict(
            TARGETS
        )

    values, structures = height(COORDS) + NOISE, [pck.Nugget(), pck.Gaussian()]
    assert_allclose(jax.jit(run)(values, structures).mean, run(values, structures).mean, atol=1e-6)
    assert jax.jit(run)(values, structures[1:]).status != 0


@pytest.mark.slow
def test_what_no_nugget_can_mend_is_refused():
    data = pck.Measurements(
        np.tile(COORDS, (2, 1)),
        np.r_[height(COORDS), -height(COORDS)],
        1e-4,
        drift=np.arange(200) // 100,
    )
    with pytest.raises(pck.JaxpckError, match="whatever its nugget"), pytest.warns():
        pck.fit(data)


@pytest.mark.slow
def test_twin_sites_that_disagree_among_many():
    rng = np.random.default_rng(0)
    coords = np.repeat(rng.uniform(0, 10, (800, 2)), 2, axis=0) + rng.normal(0, 1e-5, (1600, 2))
    data = pck.Measurements(coords, height(coords) + rng.normal(0, 0.05, 1600))
    with pytest.warns(pck.JaxpckWarning, match="refute"):
        plain = pck.fit(data, neighbors=8, calibrate=False)
    assert float(plain.model.sills[0, 0, 0]) == pytest.approx(0.05**2, rel=0.7)
    assert float(pck.fit(data, neighbors=8).model.sills[0, 0, 0]) == pytest.approx(0.05**2, rel=0.3)
