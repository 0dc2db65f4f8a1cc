import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from tests import oracles
from tests.oracles import TARGETS, assert_matches

EDGES = np.linspace(0, 12, 9)
pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")


def chain(coords, counts, exposure, joint, targets):
    data = pck.Counts(coords, counts, exposure, joint)
    model = pck.fit_lmc(pck.variogram(data, edges=EDGES)).model
    return pck.cokrige(model, data, targets)


@pytest.mark.slow
def test_the_whole_chain_traced_equals_eager():
    c = oracles.case(joint=True)
    args = c.coords, c.counts, c.exposure, c.joint, TARGETS
    eager, traced = chain(*args), jax.jit(chain)(*args)
    assert_allclose(traced.mean, eager.mean, rtol=1e-7)
    assert_allclose(traced.variance, eager.variance, rtol=1e-7)


@pytest.mark.slow
def test_a_failed_member_is_flagged_and_the_others_stand():
    c = oracles.case()
    batch = np.stack([c.counts, c.counts, 0 * c.counts, c.counts, c.counts])
    batch[1, 0, 0] = -1
    batch[4, 1, 0] = np.nan
    sills = np.stack([oracles.SILLS[:, :2, :2]] * 5)
    sills[3] *= -1

    def run(counts, sills):
        model = pck.LMC(oracles.model().structures, sills)
        return pck.cokrige(model, pck.Counts(c.coords, counts, c.exposure), TARGETS)

    result, s = jax.vmap(run)(batch, sills), pck.Status
    assert result.status.tolist() == [
        s.OK,
        s.INVALID_INPUT,
        s.INVALID_INPUT,
        s.NOT_POSITIVE_DEFINITE,
        s.OK,
    ]
    assert np.isnan(result.mean[1:4]).all()
    for member in (0, 4):
        c.counts = batch[member]
        assert_matches(
            jax.tree.map(lambda x, i=member: x[i], result), *oracles.bordered(c, TARGETS)[:2]
        )


def test_modules_pass_through_jit_and_keep_their_precision(bits):
    c, origin = oracles.case(), 5_123_456.789
    data = pck.Counts(c.coords + origin, c.counts, c.exposure)
    grid = pck.Grid((origin, origin, origin + 20, origin + 20), (20, 15))
    cokriger = jax.jit(pck.condition)(oracles.model(), data)
    result = jax.jit(lambda cokriger, grid: cokriger.predict(grid))(cokriger, grid)
    c.coords = c.coords + origin
    mean, variance, _ = oracles.bordered(c, grid.coords)
    assert_matches(result, mean.reshape(20, 15), variance.reshape(20, 15), bits)


def test_constants_inside_jit_are_still_checked_and_stacked():
    c = oracles.case()
    seen = []

    @jax.jit
    def run(counts):
        data = pck.Counts(c.coords, counts, c.exposure, observed=~np.isnan(c.counts))
        seen.append(repr(data))
        return pck.cokrige(oracles.model(), data, TARGETS), pck.cokrige(
            oracles.model(), oracles.counts(c), TARGETS
        )

    for result in run(np.nan_to_num(c.counts, nan=7)):
        assert_matches(result, *oracles.bordered(c, TARGETS)[:2])
    assert seen == ["Counts(60 sites in 2-D; z0 at 25, z1 at 60)"]


@pytest.mark.slow
def test_gradient_in_the_model():
    data = oracles.counts(oracles.case(joint=True))

    def loss(model):
        result = pck.cokrige(model, data, TARGETS)
        return jnp.sum(result.mean**2 + result.variance)

    slope = eqx.filter_grad(loss)(oracles.model()).structures[1].scale
    up, down = (loss(oracles.model(2, pck.Exponential(2 + e))) for e in (1e-5, -1e-5))
    assert slope == pytest.approx(float(up - down) / 2e-5, rel=1e-6)
