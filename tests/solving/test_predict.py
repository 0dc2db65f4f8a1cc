import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpck as pck
from tests import oracles
from tests.oracles import GSTAT, TARGETS, assert_matches

pytestmark = pytest.mark.filterwarnings("ignore:.*rates are negative")


@pytest.mark.parametrize(("name", "p"), [("one", 1), ("two", 2), ("three", 3)])
def test_equals_gstat(name, p, bits):
    expected = GSTAT["predictions"][name]
    cokriger = pck.condition(oracles.model(p), oracles.counts(oracles.case(p)))
    for a in range(p):
        assert_matches(
            cokriger.predict(TARGETS, a), expected["mean"][a], expected["variance"][a], bits
        )


@pytest.mark.parametrize(
    ("name", "structure"),
    [
        ("gaussian", lambda: pck.Gaussian(2.0)),
        ("powered", lambda: pck.PoweredExponential(2.0, 1.3)),
        ("matern1", lambda: pck.Matern(2.0, 1)),
        ("matern2.5", lambda: pck.Matern(2.0, 2.5)),
    ],
)
def test_structures_equal_gstat(name, structure, bits):
    expected = GSTAT["predictions"][name]
    result = pck.cokrige(oracles.model(2, structure()), oracles.counts(oracles.case()), TARGETS)
    assert_matches(result, expected["mean"][0], expected["variance"][0], bits)


def test_known_means_equal_gstat(bits):
    expected = GSTAT["predictions"]["simple"]
    result = pck.cokrige(oracles.model(), oracles.counts(oracles.case()), TARGETS, means=[1.2, 0.9])
    assert_matches(result, expected["mean"][0], expected["variance"][0], bits)


def test_exact_measurements_equal_gstat(bits):
    c, expected = oracles.case(), GSTAT["predictions"]["exact"]
    result = pck.cokrige(
        oracles.model(), pck.Measurements(c.coords, c.counts / c.exposure), TARGETS
    )
    assert_matches(result, expected["mean"][0], expected["variance"][0], bits)


def test_error_variance_acts_as_poisson_noise_does():
    c, expected = oracles.case(), GSTAT["predictions"]["two"]
    error = np.diagonal(oracles.noise(c), axis1=1, axis2=2)
    result = pck.cokrige(
        oracles.model(), pck.Measurements(c.coords, c.counts / c.exposure, error), TARGETS
    )
    assert_matches(result, expected["mean"][0], expected["variance"][0])


@pytest.mark.parametrize("p", [2, 3])
def test_joint_counts_equal_the_bordered_system(p, bits):
    c = oracles.case(p, joint=True)
    cokriger = pck.condition(oracles.model(p), oracles.counts(c))
    for a in range(p):
        assert_matches(cokriger.predict(TARGETS, a), *oracles.bordered(c, TARGETS, a)[:2], bits)
    without = oracles.bordered(oracles.case(p), TARGETS)[0]
    assert abs(cokriger.predict(TARGETS).mean - without).max() > 1e-3


def test_joint_counts_as_one_column():
    c = oracles.case(joint=True)
    data = pck.Counts(c.coords, c.counts, c.exposure, c.joint[:, 0, 1], names=["a", "b"])
    assert_matches(
        pck.cokrige(oracles.model(), data, TARGETS, "b"), *oracles.bordered(c, TARGETS, 1)[:2]
    )


@pytest.mark.slow
def test_fast_path_on_a_grid_in_many_blocks(bits):
    rng = np.random.default_rng(0)
    c = oracles.case()
    c.coords, c.exposure = rng.uniform(0, 20, (300, 2)), rng.uniform(5, 50, (300, 2))
    c.counts = np.where(rng.random((300, 2)) < [0.4, 0.95], rng.poisson(c.exposure), np.nan)
    grid = pck.Grid((0, 0, 20, 10), (50, 61))
    mean, variance, _ = oracles.bordered(c, grid.coords)
    cokriger = pck.condition(oracles.model(), oracles.counts(c))
    result = cokriger.predict(grid, memory=1e6)
    assert_matches(result, mean.reshape(50, 61), variance.reshape(50, 61), bits)
    alone = cokriger.predict(grid, variance=False, memory=1e6)
    assert alone.variance is None
    assert_allclose(alone.mean, result.mean, rtol=1e-11 if bits == 64 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("means", [None, [1.2, 0.9]])
def test_weights(means):
    c = oracles.case(joint=True)
    weights = pck.condition(oracles.model(), oracles.counts(c), means=means).weights(TARGETS)
    rows, variables = np.array(oracles.observed_cells(c)).T
    assert_allclose(
        weights[:, rows, variables], oracles.bordered(c, TARGETS, means=means)[2], atol=1e-12
    )
    assert not weights[:, np.isnan(c.counts)].any()


def test_interval_and_exceedance_are_normal():
    result = pck.cokrige(oracles.model(), oracles.counts(oracles.case()), TARGETS)
    normal = stats.norm(result.mean, np.sqrt(result.variance))
    assert_allclose(result.interval(0.9), normal.interval(0.9), rtol=1e-10)
    assert_allclose(result.exceedance(1.5), normal.sf(1.5), rtol=1e-10)
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.interval(95)
    with pytest.raises(ValueError, match="variance=True"):
        pck.Prediction(result.mean, None, result.status).interval()
    certain = pck.Prediction(np.array([1.0, 2.0]), np.zeros(2), result.status)
    assert certain.exceedance(1.5).tolist() == [0, 1]


@pytest.mark.parametrize("seed", range(4))
def test_row_order_and_rigid_motion_change_nothing(seed):
    rng, c = np.random.default_rng(seed), oracles.case(joint=True)
    order, turn = rng.permutation(60), stats.ortho_group.rvs(2, random_state=seed)
    moved = pck.Counts(
        c.coords[order] @ turn + 7, c.counts[order], c.exposure[order], c.joint[order]
    )
    result = pck.cokrige(oracles.model(), moved, TARGETS[:28] @ turn + 7)
    assert_matches(result, *oracles.bordered(c, TARGETS[:28])[:2])


def test_no_targets():
    result = pck.cokrige(oracles.model(), oracles.counts(oracles.case()), np.zeros((0, 2)))
    assert result.mean.shape == result.variance.shape == (0,)


def test_wrong_arguments_are_named():
    c = oracles.case()
    data = pck.Counts(c.coords, c.counts, c.exposure, names=["a", "b"])
    with pytest.raises(TypeError, match="model must be an LMC"):
        pck.condition(data, oracles.model())
    with pytest.raises(ValueError, match="3 variables and the data have 2"):
        pck.condition(oracles.model(3), data)
    with pytest.raises(ValueError, match="model's order"):
        pck.condition(pck.LMC([pck.Nugget()], [np.eye(2)], names=["b", "a"]), data)
    with pytest.raises(ValueError, match="means must be 2"):
        pck.condition(oracles.model(), data, means=[1.0])
    with pytest.raises(ValueError, match=r"one of \['a', 'b'\]"):
        pck.cokrige(oracles.model(), data, TARGETS, "c")


def test_named_columns_are_matched_by_name():
    c = oracles.case()
    sites, targets = (pd.DataFrame(x, columns=["east", "north"]) for x in (c.coords, TARGETS))
    counts, exposure = (pd.DataFrame(x, columns=["a", "b"]) for x in (c.counts, c.exposure))
    cokriger = pck.condition(oracles.model(), pck.Counts(sites, counts, exposure[["b", "a"]]))
    shuffled = targets.assign(id=1)[["north", "id", "east"]].rename(columns=str.upper)
    assert_matches(cokriger.predict(shuffled), *oracles.bordered(c, TARGETS)[:2])
    assert_allclose(cokriger.predict(shuffled).to_xarray()["x"], TARGETS[:, 0])
    with pytest.raises(ValueError, match="the targets have the columns"):
        cokriger.predict(targets.set_axis(["north", "x"], axis=1))
    with pytest.warns(pck.JaxpckWarning, match="taken in that order"):
        cokriger.predict(targets.set_axis(["y", "x"], axis=1))
    turned = pck.condition(oracles.model(), pck.Counts(sites[["north", "east"]], counts, exposure))
    assert_matches(turned.predict(targets), *oracles.bordered(c, TARGETS)[:2])
    with pytest.raises(ValueError, match="the other way round"):
        turned.predict(pck.Grid((0, 0, 20, 20), (2, 2)))
    with pytest.warns(pck.JaxpckWarning, match="the other way round"):
        data = pck.Counts(sites[["north", "east"]], counts, exposure, crs=4326)
    assert_allclose(data.coords, c.coords)


def test_processes_compare_all_that_a_map_depends_on(monkeypatch):
    def stop(checksum):
        raise InterruptedError(int(checksum))

    def checksum(fitted, targets=TARGETS, **options):
        with monkeypatch.context() as patch, pytest.raises(InterruptedError) as caught:
            patch.setattr("jax.process_count", lambda: 2)
            patch.setattr("jax.experimental.multihost_utils.process_allgather", stop)
            fitted.predict(targets, **options)
        return caught.value.args[0]

    data, model = oracles.counts(oracles.case()), oracles.model()
    plain = pck.condition(model, data)
    others = [
        pck.condition(oracles.model(2, pck.Gaussian(2.0)), data),
        pck.condition(model, data, means=[1.2, 0.9]),
        *(pck.condition(model, data, k) for k in (8, pck.Nearest(8, shared=True))),
    ]
    found = [
        *map(checksum, [plain, *others]),
        checksum(plain, block=1.0),
        checksum(plain, TARGETS + 1),
    ]
    assert len(set(found)) == 7
    assert checksum(pck.condition(oracles.model(), data, 8)) == found[3]
