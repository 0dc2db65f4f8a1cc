"""Classical cokriging: drifts, blocks, anisotropy and the pseudo cross variogram."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from benchmarks import designs
from benchmarks.real_sets import FOLDER
from jaxpck._cli.main import main
from jaxpck._core.model.support import OverBlocks
from tests import oracles
from tests.oracles import TARGETS, assert_matches

R = json.loads((Path(__file__).parents[1] / "fixtures" / "r.json").read_text())
OFFSETS = np.stack(np.meshgrid([-30, -10, 10, 30], [-15, -5, 5, 15]), axis=-1).reshape(-1, 2)
SILLS = [[[0.05, 0.03], [0.03, 0.06]], [[0.6, 0.5], [0.5, 0.55]]]
needs_meuse = pytest.mark.skipif(not FOLDER.exists(), reason="no public data: set JAXPCK_DATA")
pytestmark = pytest.mark.filterwarnings("ignore:.*rates are negative")


def meuse(terms=None, apart=False):
    """The data, the targets, and the drift terms at the targets."""
    sites, cells = (
        pd.read_csv(FOLDER / "meuse.csv"),
        pd.read_csv(FOLDER / "meuse_grid.csv").iloc[R["cells"]],
    )
    values = np.log(sites[["zinc", "lead"]].to_numpy(float))
    if apart:
        values[1::2, 0] = values[::2, 1] = np.nan
    drifts = [
        f.assign(root=f["dist"] ** 0.5, ffreq=f["ffreq"].astype(str))[terms] if terms else None
        for f in (sites, cells)
    ]
    return (
        pck.Measurements(sites[["x", "y"]], values, drift=drifts[0]),
        cells[["x", "y"]],
        drifts[1],
    )


@needs_meuse
@pytest.mark.parametrize(
    ("name", "terms", "options"),
    [
        ("ordinary", None, {}),
        ("apart", None, {}),
        ("universal", ["x", "y"], {}),
        ("external", ["root", "ffreq"], {}),
        ("local_drift", ["root"], {}),
        ("anisotropic", None, {}),
        ("offsets", None, {"block": OFFSETS}),
        ("block", None, {"block": (80, 40)}),
    ],
)
def test_meuse_predictions_equal_gstat(name, terms, options, monkeypatch):
    def single_precision_weights(*args, of=OverBlocks.of):
        blocks = of(*args)
        return replace(blocks, weights=blocks.weights.astype(np.float32).astype(float))

    # gstat rounds its quadrature weights to single precision, which moves results by 6e-8.
    monkeypatch.setattr(OverBlocks, "of", single_precision_weights)
    (data, targets, drift), expected = meuse(terms, name == "apart"), R["predictions"][name]
    turn = {"angle": 40, "ratio": 0.5} if name == "anisotropic" else {}
    model = pck.LMC([pck.Nugget(), pck.Spherical(900.0, **turn)], SILLS)
    cokriger = pck.condition(model, data, 20 if name == "local_drift" else None)
    result, errors = (
        cokriger.predict(targets, drift=drift, **options),
        cokriger.error_covariance(targets, drift=drift, **options),
    )
    found = np.array([result.mean, result.variance, errors[:, 1, 1], errors[:, 0, 1]])
    wanted = np.array(list(expected.values()))
    if name == "block":  # it rounds the products of the weights too, which shifts every variance
        shift = np.median(found - wanted, axis=1, keepdims=True)[1:]
        assert abs(shift).max() < 0.6 * np.finfo(np.float32).eps
        wanted[1:] += shift
    assert_allclose(found, wanted, rtol=1e-9)


@needs_meuse
@pytest.mark.parametrize("name", R["variograms"])
def test_meuse_variograms_equal_gstat(name):
    data = meuse(["root", "ffreq"] if name == "residual" else None, name == "pseudo")[0]
    options = {"directional": {"directions": [0, 45, 90, 135]}, "pseudo": {"pseudo": True}}.get(
        name, {}
    )
    vario = pck.variogram(data, 6, 1200.0, **options)
    spread = np.nanstd(data.values, axis=0) if name == "pseudo" else np.ones(2)
    for label, (a, b) in {"a": (0, 0), "a.b": (0, 1), "b": (1, 1)}.items():
        expected = R["variograms"][name][label]
        assert_allclose(vario.gamma[:, a, b] / spread[a] / spread[b], expected["gamma"], rtol=1e-9)
        assert_allclose(vario.distance[:, a, b], expected["dist"], rtol=1e-9)


def apart_case():
    c = oracles.case()
    values = c.counts / c.exposure
    values[:25, 1] = np.nan
    return c.coords, values


def test_the_variogram_form_of_the_system_has_the_same_solution():
    """Equations (23) to (25) of the notes, with any constant added to the cross term."""
    coords, values = apart_case()
    kind, z = (np.arange(60) >= 25).astype(int), np.nansum(values, axis=1)

    def pseudo(points, b):
        h, a = np.linalg.norm(coords[:, None] - points, axis=-1), kind[:, None]
        sills = oracles.covariance(np.zeros(()), a, a) + oracles.covariance(np.zeros(()), b, b)
        return sills / 2 - oracles.covariance(h, a, b) + 7.0 * (a != b)

    border = np.eye(2)[kind]
    left = np.block([[pseudo(coords, kind), border], [border.T, np.zeros((2, 2))]])
    right = np.vstack([pseudo(TARGETS[:28], 0), np.outer([1, 0], np.ones(28))])
    weights = np.linalg.solve(left, right)
    result = pck.cokrige(oracles.model(), pck.Measurements(coords, values), TARGETS[:28])
    assert_matches(result, z @ weights[:60], (weights * right).sum(axis=0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
def test_location_and_scale_equivariance_with_no_common_site():
    coords, values = apart_case()
    base = pck.fit(pck.Measurements(coords, values)).predict(TARGETS[:28])
    moved = pck.fit(pck.Measurements(coords, values * [30, 0.01] + [-5, 100])).predict(TARGETS[:28])
    assert_allclose(moved.mean, 30 * base.mean - 5, rtol=1e-6)
    assert_allclose(moved.variance, 900 * base.variance, rtol=1e-6)


@pytest.mark.slow
def test_counts_with_no_common_site_recover_their_model():
    rng = np.random.default_rng(0)
    coords, exposure = rng.uniform(0, 20, (256, 2)), rng.uniform(2, 12, 256)
    sill = np.array([[0.3, -0.2], [-0.2, 0.4]])
    risk = 4 + designs.gaussian_fields(rng, coords, [lambda h: np.exp(-h / 2)], sill[None], 300)
    observed = np.eye(2, dtype=bool)[np.arange(256) % 2]

    def one(counts):
        vario = pck.variogram(
            pck.Counts(coords, counts, exposure, observed=observed), 8, 8.0, pseudo=True
        )
        return vario.gamma, vario

    gamma, varios = jax.lax.map(one, rng.poisson(exposure[:, None] * risk).astype(float))
    batches = jax.tree.map(lambda x: x.reshape(10, 30, *x.shape[1:]).mean(axis=1), varios)
    models = jax.lax.map(lambda vario: pck.fit_lmc(vario, [pck.Exponential()]).model, batches)
    found = np.column_stack([models.sills.reshape(10, 4), models.structures[0].scale]) / [
        *sill.ravel(),
        2,
    ]
    error = found.std(axis=0, ddof=1) / 10**0.5
    assert (abs(found.mean(axis=0) - 1) < 3.5 * error).all()
    assert error.max() < 0.12
    # Less the noise, which is as large as the sills, it starts near (0.3 + 0.4) / 2 + 0.2.
    assert 0.4 < gamma[:, 0, 0, 1].mean() < 0.6


@pytest.mark.parametrize("angle", [30.0, 110.0])
@pytest.mark.slow
def test_anisotropy_is_recovered_from_simulated_fields(angle):
    model, grid = (
        pck.LMC([pck.Exponential(4.0, angle=angle, ratio=0.4)], [1.0]),
        pck.Grid((0, 0, 240, 240), (240, 240)),
    )
    field = np.ravel(pck.simulate.gaussian(jax.random.key(0), model, grid))
    kept = np.random.default_rng(0).permutation(240**2)[:12_000]
    vario = pck.variogram(
        pck.Measurements(grid.coords[kept], field[kept]), 6, 12.0, directions=[0, 45, 90, 135]
    )
    found = pck.fit_lmc(vario, [pck.Exponential()]).model
    assert_allclose(found.structures[0].angle, angle, atol=6)
    assert_allclose([found.structures[0].scale, found.structures[0].ratio], [4, 0.4], rtol=0.2)
    assert "clockwise from north" in repr(found)


@pytest.mark.slow
def test_a_drift_on_a_masked_grid_traced_and_cross_validated():
    c, grid = oracles.case(), pck.Grid((0, 0, 20, 20), (16, 20), mask=lambda x, y: x > 3)
    plane = 5 + c.coords @ [[0.3, 1], [-0.2, 2]]
    data = pck.Measurements(
        c.coords, np.where(np.isnan(c.counts), np.nan, plane), 0.1, drift=c.coords
    )
    terms = np.where(grid.coords[:, :1] > 3, grid.coords, np.nan).reshape(16, 20, 2)
    for neighbors in (None, 8):
        cokriger = pck.condition(oracles.model(), data, neighbors)
        assert_allclose(cokriger.predict(grid, drift=terms).mean, 5 + terms @ [0.3, -0.2])
        assert_allclose(cokriger.cross_validate().mean, plane[:25, 0])
    traced = jax.jit(
        lambda d, t: pck.cokrige(oracles.model(), d, TARGETS, variance=False, drift=t).mean
    )
    assert_allclose(traced(data, TARGETS), 5 + TARGETS @ [0.3, -0.2])
    with pytest.raises(ValueError, match="pass drift="):
        cokriger.predict(grid)


def test_a_block_of_counts_is_the_mean_of_its_points():
    c, offsets = oracles.case(joint=True), OFFSETS / 30
    result = pck.cokrige(oracles.model(), oracles.counts(c), TARGETS[:1], block=offsets)
    mean, variance, _ = oracles.bordered(c, TARGETS[0] + offsets)
    assert_allclose(result.mean, mean.mean())
    assert result.variance < variance.min() - oracles.SILLS[0, 0, 0]


def test_what_has_no_direction_is_refused():
    turned = pck.LMC([pck.Matern(1.0, angle=10, ratio=0.5)], [1.0])
    with pytest.raises(ValueError, match="needs two coordinates, east and north"):
        pck.condition(turned, pck.Measurements([0, 1], [0, 1]))
    with pytest.raises(ValueError, match="give a direction"):
        turned.covariance(1.0)
    with pytest.raises(ValueError, match="both angle and ratio"):
        pck.Exponential(1.0, angle=10)
    with pytest.raises(ValueError, match="needs variogram"):
        pck.fit_lmc(pck.variogram(oracles.counts(oracles.case(1))), turned.structures)


@pytest.mark.slow
@needs_meuse
@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
def test_values_on_the_command_line(tmp_path):
    flags = (
        "--values zinc lead --covariates dist ffreq --categorical ffreq --coords x y --anisotropic"
    )
    files = [FOLDER / "meuse.csv", "--at", FOLDER / "meuse_grid.csv", "--out", tmp_path / "z.csv"]
    assert main(["predict", *map(str, files), *flags.split()]) == 0
    sites, cells = (
        pd.read_csv(FOLDER / name, dtype={"ffreq": str}) for name in ("meuse.csv", "meuse_grid.csv")
    )
    data = pck.Measurements(
        sites[["x", "y"]], sites[["zinc", "lead"]], drift=sites[["dist", "ffreq"]]
    )
    expected = pck.fit(data, anisotropic=True).predict(cells[["x", "y"]], drift=cells)
    assert_allclose(pd.read_csv(tmp_path / "z.csv")["mean"], expected.mean)
