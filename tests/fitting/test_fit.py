import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxpck as pck
from benchmarks import real_sets
from tests import oracles
from tests.oracles import GSTAT

H = np.linspace(0.4, 9, 15)
UNSCALED = (pck.Nugget(), pck.Exponential(), pck.Spherical())
pytestmark = pytest.mark.filterwarnings("ignore:the scale of", "ignore:.*perfectly correlated")


def exact_variogram(model):
    gamma = np.asarray(model.variogram(H))
    p, ones = gamma.shape[-1], np.ones(gamma.shape)
    names = tuple("abc"[:p])
    return pck.Variogram(
        gamma, H[:, None, None] * ones, 500 * ones, np.zeros(p), np.r_[0, H + 0.2], names
    )


def lattice_variogram(index=0):
    return pck.variogram(
        pck.Measurements(GSTAT["lattice"], GSTAT["fits"][index]["values"]), edges=range(8)
    )


def loss_of(model, vario, weights):
    curves = np.einsum("kabab->kab", model.variogram(vario.distance))
    return np.nansum(weights * (vario.gamma - curves) ** 2)


@pytest.mark.slow
def test_recovers_a_known_model_without_starting_values(bits):
    result = pck.fit_lmc(exact_variogram(oracles.model(3)), UNSCALED)
    tolerance = 1e-7 if bits == 64 else 3e-3
    assert result.status == pck.Status.OK
    assert_allclose(result.model.sills, oracles.SILLS, atol=tolerance)
    assert_allclose([s.scale for s in result.model.structures[1:]], [2, 5], rtol=tolerance)


@pytest.mark.parametrize("index", range(6))
def test_never_above_the_loss_of_gstat(index):
    expected, vario = GSTAT["fits"][index], lattice_variogram(index)
    weights = {1: "pairs", 7: "pairs/distance^2", 6: "equal"}[expected["method"]]
    structures = [pck.Nugget(), pck.Exponential(2.0), pck.Spherical(6.0)]
    theirs = pck.LMC(structures, np.array(expected["sills"]).T[:, [[0, 1], [1, 2]]])
    result = pck.fit_lmc(vario, structures, weights=weights, fixed_scales=True)
    scheme = {1: vario.pairs, 7: vario.pairs / vario.distance**2, 6: vario.pairs**0}[
        expected["method"]
    ]
    assert_allclose(result.weights / result.weights[0], scheme / scheme[0])
    assert result.loss == pytest.approx(loss_of(result.model, vario, result.weights))
    assert result.loss <= loss_of(theirs, vario, result.weights) * (1 + 1e-10)
    assert [float(s.scale) for s in result.model.structures[1:]] == [2, 6]
    if index < 2:
        assert pck.fit_lmc(vario, structures, weights=weights).loss < result.loss


@pytest.mark.filterwarnings("ignore:the variogram of")
def test_one_variable_equals_non_negative_least_squares():
    vario = pck.variogram(oracles.counts(oracles.case(1)), max_distance=12)
    model = oracles.model(1)
    result = pck.fit_lmc(vario, model.structures, weights=np.arange(15.0), fixed_scales=True)
    used = np.asarray(vario.pairs).ravel() > 0
    h, root = np.asarray(vario.distance).ravel()[used], np.sqrt(np.arange(15.0))[used]
    design = np.column_stack([h > 0, 1 - np.exp(-h / 2), 1 - oracles.spherical(h / 5)])
    expected = optimize.nnls(design * root[:, None], np.asarray(vario.gamma).ravel()[used] * root)[
        0
    ]
    assert_allclose(result.model.sills.ravel(), expected, atol=1e-9)


@pytest.mark.slow
def test_units_do_not_matter_and_no_variable_swamps_another(bits):
    values, units = np.array(GSTAT["fits"][2]["values"]), np.array([1e-7, 1e3])
    base = pck.fit_lmc(lattice_variogram(2))
    data = pck.Measurements(np.array(GSTAT["lattice"]) * 1000 + 5e6, values * units)
    other = pck.fit_lmc(pck.variogram(data, edges=np.arange(8) * 1000))
    tolerance = 1e-7 if bits == 64 else 2e-3
    assert_allclose(other.model.sills / np.outer(units, units), base.model.sills, atol=tolerance)
    assert_allclose(
        other.model.structures[1].scale / 1000, base.model.structures[1].scale, rtol=tolerance
    )
    assert_allclose(other.loss, base.loss, rtol=tolerance)
    assert np.isfinite(other.weights).all()


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser_finds_the_same_minimum(optimizer):
    vario = lattice_variogram(2)
    assert pck.fit_lmc(vario, optimizer=optimizer).loss == pytest.approx(
        float(pck.fit_lmc(vario).loss), rel=1e-3
    )


def test_failure_to_converge_raises():
    with pytest.raises(pck.JaxpckError, match="max_steps") as caught:
        pck.fit_lmc(lattice_variogram(2), max_steps=1)
    assert caught.value.status == pck.Status.NOT_CONVERGED


@pytest.mark.slow
def test_holding_true_values_recovers_the_rest():
    fixed = np.full((3, 3, 3), np.nan)
    fixed[0] = oracles.SILLS[0]
    for k, a, b in [(1, 1, 1), (1, 0, 2), (2, 0, 0), (2, 0, 1), (2, 1, 1)]:
        fixed[k, a, b] = fixed[k, b, a] = oracles.SILLS[k, a, b]
    structures = [pck.Nugget(), pck.Exponential(), pck.Spherical(5.0)]
    result = pck.fit_lmc(
        exact_variogram(oracles.model(3)),
        structures,
        fixed_sills=fixed,
        fixed_scales=[False, False, True],
    )
    assert_allclose(result.model.sills, oracles.SILLS, atol=1e-7)


@pytest.mark.slow
def test_held_values_stay_and_the_model_stays_valid():
    nan = np.nan
    fixed = np.array([[[0, nan], [nan, nan]], [[nan, 0.9], [0.9, nan]]])
    sills = np.asarray(pck.fit_lmc(exact_variogram(oracles.model()), fixed_sills=fixed).model.sills)
    assert sills[0, 0].tolist() == [0, 0]
    assert sills[1, 0, 1] == 0.9
    assert np.linalg.eigvalsh(sills).min() > -1e-12


def test_a_user_structure_needs_one_method():
    class Cauchy(pck.Structure):
        def correlation(self, r):
            return 1 / (1 + r**2)

    model = pck.fit_lmc(exact_variogram(pck.LMC([Cauchy(1.7)], [3.0])), [Cauchy()]).model
    assert model.sills.item() == pytest.approx(3)
    assert model.structures[0].practical_range == pytest.approx(1.7 * 19**0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "cubic"}, "weights must be"),
        ({"weights": np.ones(3)}, "weights must have shape"),
        ({"weights": -np.ones(15)}, "negative"),
        ({"fixed_scales": True}, "has no scale"),
        ({"fixed_scales": [True]}, "2 flags"),
        ({"fixed_sills": np.ones((2, 2))}, "symmetric"),
        ({"fixed_sills": [[[1, 2], [2, 1]]] * 2}, "semi-definite"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        pck.fit_lmc(exact_variogram(oracles.model()), **options)


@pytest.mark.skipif(not real_sets.FOLDER.exists(), reason="no public data: set JAXPCK_DATA")
@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
@pytest.mark.parametrize("name", real_sets.SETS)
def test_converges_on_real_counts(name):
    result = pck.fit_lmc(pck.variogram(real_sets.load(name)))
    sills = np.asarray(result.model.sills)
    assert result.status == pck.Status.OK
    assert np.linalg.eigvalsh(sills).min() > -1e-12 * sills.max()
    assert result.loss < 0.5
