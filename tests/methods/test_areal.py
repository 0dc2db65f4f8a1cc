"""Areal cokriging, against sums over every pair of support points in NumPy."""

from functools import cache
from types import SimpleNamespace

import geopandas
import jax
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import jaxpck as pck
from benchmarks import designs, real_sets
from benchmarks.harness import distances
from jaxpck._cli.main import main
from tests import oracles

Support = pck.areal.Support
SILLS = np.array([[[0.1, 0.02], [0.02, 0.2]], [[0.8, 0.5], [0.5, 0.9]]])
TARGETS = np.array([[1.0, 1.0], [3.3, 4.0], [5.9, 0.2], [30.0, 30.0]])
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(variogram|scale of|perfectly):jaxpck.JaxpckWarning"
)


def model(scale=1.5):
    return pck.LMC([pck.Nugget(), pck.Exponential(scale)], SILLS)


def covariance(h, a, b):
    return SILLS[0, a, b] * (h == 0) + SILLS[1, a, b] * np.exp(-h / 1.5)


@cache
def case():
    """The first count is by 20 districts, and the second by 9 squares of the same 150 points."""
    rng = np.random.default_rng(0)
    points, people = rng.uniform(0, 6, (150, 2)), rng.gamma(1, 2, 150)
    people[::17] = 0
    districts = distances(points)[:20].argmin(axis=0)
    area = np.r_[districts, 20 + (points // 2 @ [3, 1]).astype(int)]
    points, people = np.tile(points, (2, 1)), np.tile(people, 2)
    shares = (area == np.arange(29)[:, None]) * people
    exposure, variable = shares.sum(axis=1), np.repeat([0, 1], [20, 9])
    shares /= exposure[:, None]
    cases = rng.poisson(exposure * (shares @ (4 + np.sin(points[:, 0]) + variable[area])))
    counts = np.where(variable[:, None] == [0, 1], cases[:, None], np.nan)
    noise = (np.bincount(variable, cases) / np.bincount(variable, exposure))[variable] / exposure
    support = Support(points, people, area)
    return SimpleNamespace(**locals())


def counts(c):
    return pck.Counts(c.shares @ c.points, c.counts, c.exposure)


def literal(c, points, shares, rows=slice(None)):
    """The first variable's mean over `points`, from these rows."""
    own, variable = c.shares[rows], c.variable[rows]
    h, border = distances(np.vstack([c.points, points])), np.eye(2)[variable]
    left = np.diag(c.noise[rows])
    for a, b in np.ndindex(2, 2):
        left += np.outer(border[:, a], border[:, b]) * (
            own @ covariance(h[:300, :300], a, b) @ own.T
        )
    right = sum(border[:, a] * (own @ covariance(h[:300, 300:], a, 0) @ shares) for a in (0, 1))
    right = np.r_[right, 1, 0]
    solution = np.linalg.solve(np.block([[left, border], [border.T, np.zeros((2, 2))]]), right)
    prior = shares @ covariance(h[300:, 300:], 0, 0) @ shares
    return solution[:-2] @ (c.cases / c.exposure)[rows], prior - solution @ right


def assert_matches(found, expected, bits=64):
    oracles.assert_matches(found, *np.transpose(expected), bits)


def nearest(c, place, k, without=None):
    apart = np.linalg.norm(c.shares @ c.points - place, axis=1) + 99 * (np.arange(29) == without)
    return np.r_[np.argsort(apart[:20])[:k], 20 + np.argsort(apart[20:])[:k]]


def test_points_areas_and_cross_validation_equal_the_literal_sums(bits):
    c = case()
    fitted = pck.areal.condition(model(), counts(c), c.support, memory=1e5)
    at_points = [literal(c, x[None], np.ones(1)) for x in TARGETS]
    assert_matches(fitted.predict(TARGETS), at_points, bits)
    assert_matches(fitted.predict(c.support), [literal(c, c.points, w) for w in c.shares], bits)
    if bits == 32:
        return
    np.testing.assert_allclose(
        fitted.predict(TARGETS, variance=False).mean, np.transpose(at_points)[0]
    )
    others = [literal(c, TARGETS[:3], np.array([1, 2, 3]) / 6), at_points[3]]
    assert_matches(fitted.predict(Support(TARGETS, [1, 2, 3, 4], [0, 0, 0, 1])), others)
    held = [literal(c, c.points, c.shares[i], np.arange(29) != i) for i in range(20)]
    assert_matches(fitted.cross_validate(), held)


@pytest.mark.slow
def test_neighbourhoods_equal_the_literal_sums():
    c = case()
    fitted, centres = pck.areal.condition(model(), counts(c), c.support, 5), c.shares @ c.points
    own = [
        literal(c, c.points, w, nearest(c, x, 5)) for w, x in zip(c.shares, centres, strict=True)
    ]
    assert_matches(fitted.predict(c.support), own)
    held = [literal(c, c.points, c.shares[i], nearest(c, centres[i], 5, i)) for i in range(20)]
    assert_matches(fitted.cross_validate(), held)


@pytest.mark.parametrize("neighbors", [None, 5])
def test_points_average_to_their_area(neighbors):
    c = case()
    fitted = pck.areal.condition(model(), counts(c), c.support, neighbors)
    averages = c.shares[:20, :150] @ fitted.predict(c.points[:150]).mean
    np.testing.assert_allclose(averages, fitted.predict(c.support).mean[:20], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [None, 6])
def test_one_point_an_area_is_the_point_method(neighbors):
    c = oracles.case(joint=True)
    data, rows = oracles.counts(c), np.arange(len(c.coords))
    ours = pck.areal.fit(
        data, Support(np.tile(c.coords, (2, 1)), 7.0, np.tile(rows, 2)), neighbors=neighbors
    )
    plain = pck.fit(data, neighbors=neighbors)
    expected = plain.predict(oracles.TARGETS)
    oracles.assert_matches(ours.predict(oracles.TARGETS), expected.mean, expected.variance)
    np.testing.assert_allclose(*(x.cross_validate().standardized for x in (ours, plain)), atol=1e-9)


@pytest.mark.slow
def test_the_gradient_passes_through_the_averages():
    c = case()

    def total(scale):
        fitted = pck.areal.condition(model(scale), counts(c), c.support, memory=1e5)
        return fitted.predict(TARGETS).variance.sum()

    slope = (total(1.5 + 1e-5) - total(1.5 - 1e-5)) / 2e-5
    assert float(jax.jit(jax.grad(total))(1.5)) == pytest.approx(float(slope), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "tolerance"), [(4, 1e-3), (12, 0.02)])
def test_deconvolution_recovers_the_model_from_the_expected_variogram(side, tolerance):
    """Areas of 144 points are merged down first, which is less exact."""
    rng, grid = np.random.default_rng(1), pck.Grid((0, 0, 10, 10), (5 * side, 5 * side))
    area, people = (grid.coords // 2 @ [5, 1]).astype(int), rng.gamma(1, 1, 25 * side**2)
    shares = (area == np.arange(25)[:, None]) * people
    exposure = shares.sum(axis=1) * rng.uniform(1, 9, 25)
    shares /= shares.sum(axis=1, keepdims=True)
    data = pck.Counts(centres := shares @ grid.coords, rng.poisson(exposure), exposure)
    vario = pck.areal.variogram(data, Support(grid.coords, people, area), 6, 9.0)
    means = shares @ covariance(distances(grid.coords), 0, 0) @ shares.T
    halves, weights = np.diag(means)[:, None] - means, 1 / (1 / exposure[:, None] + 1 / exposure)
    slots = np.searchsorted(np.asarray(vario.edges), distances(centres)) - 1
    gamma = np.array(
        [
            (halves * weights)[slots == k].sum() / (weights[slots == k].sum() or np.nan)
            for k in range(6)
        ]
    )
    exact = jax.tree.map(lambda x: gamma[:, None, None] if x is vario.gamma else x, vario)
    found = pck.fit_lmc(exact, [pck.Nugget(), pck.Exponential()], fixed_sills=[0.1, np.nan]).model
    assert float(found.sills[1, 0, 0]) == pytest.approx(0.8, rel=tolerance)
    assert float(found.structures[1].scale) == pytest.approx(1.5, rel=tolerance)


@pytest.mark.slow
def test_by_simulation_the_map_beats_centroids():
    rng, grid = np.random.default_rng(2), pck.Grid((0, 0, 24, 24), (36, 36))
    area, sill = (grid.coords // 2 @ [12, 1]).astype(int), np.full((1, 1, 1), 0.8)
    people = rng.gamma(0.3, 100, len(area))
    support, kernel = Support(grid.coords, people, area), [lambda h: np.exp(-h / 1.5)]
    centres = np.column_stack([np.bincount(area, x) / 9 for x in grid.coords.T])
    sills, errors = [], []
    for risk in 6 + designs.gaussian_fields(rng, grid.coords, kernel, sill, 8)[..., 0]:
        data = pck.Counts(centres, rng.poisson(np.bincount(area, people * risk)), support.totals)
        fits = pck.areal.fit(data, support, [pck.Exponential()]), pck.fit(data, [pck.Exponential()])
        sills.append([float(f.model.sills[0, 0, 0]) for f in fits])
        errors.append([np.mean((f.predict(grid.coords).mean - risk) ** 2) for f in fits])
    ours, plain = np.median(sills, axis=0)
    assert abs(ours - 0.8) < 0.12 < 0.8 - plain
    assert all(ours < plain for ours, plain in errors)


def boxes():
    corners = [(0, 0, 4, 4), (2, 0, 6, 4), (7, 0, 8, 1)]
    return geopandas.GeoSeries([shapely.box(*box) for box in corners], crs="EPSG:32618")


def test_supports_from_polygons_points_and_a_raster(tmp_path):
    even = Support.from_polygons(boxes(), 16)
    assert even.totals.tolist() == [16, 16, 1]
    np.testing.assert_allclose(even.coords[even.area == 1].mean(axis=0), [4, 2])
    with pytest.warns(pck.JaxpckWarning) as caught:
        found = Support.from_points(boxes(), [[1, 1], [3, 1], [9, 9]], [10, 20, 10])
    assert "25.0% of the population" in str(caught[0].message)
    assert "its own polygon: row 2" in str(caught[1].message)
    assert found.totals.tolist() == [30, 20, 0]
    np.testing.assert_allclose(found.coords[found.area == 2].mean(axis=0), [7.5, 0.5])
    halves = geopandas.GeoSeries([shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1)])
    assert Support.from_points(halves, [[1, 0.5], [0.5, 0.5]], [8, 1]).totals.tolist() == [5, 4]
    people = np.arange(32.0).reshape(4, 8)
    layout = {"crs": "EPSG:32618", "transform": rasterio.Affine(1, 0, 0, 0, -1, 4), "nodata": 9}
    with rasterio.open(
        tmp_path / "p.tif", "w", "GTiff", 8, 4, 1, dtype="float32", **layout
    ) as file:
        file.write(people, 1)
    people[people == 9] = 0
    found = Support.from_raster(boxes(), tmp_path / "p.tif", points=4)
    assert found.totals.tolist() == [people[:, :4].sum(), people[:, 2:6].sum(), 31]
    assert np.bincount(found.area).tolist() == [4, 4, 1]
    centre = np.average(found.coords[found.area == 0, 1], weights=found.population[found.area == 0])
    assert centre == pytest.approx(np.average([3.5, 2.5, 1.5, 0.5], weights=people[:, :4].sum(1)))


def test_the_command_line_with_rates_and_keyed_points(tmp_path, monkeypatch):
    c = case()
    monkeypatch.chdir(tmp_path)
    columns = np.column_stack([c.shares @ c.points, 1000 * c.counts / c.exposure[:, None]])
    pd.DataFrame(columns, columns=["x", "y", "a", "b"]).rename_axis("id").to_csv("in.csv")
    points = pd.DataFrame(c.points, columns=["x", "y"]).assign(id=c.area, people=c.people)
    points.to_csv("points.csv", index=False)
    pck.io.save_model(model(), "m.json")
    flags = "--rates a b --per 1000 --key id --support points.csv --support-population people"
    assert main(["predict", "in.csv", *flags.split(), "--model", "m.json", "--out", "o.csv"]) == 0
    expected = [1000 * literal(c, c.points, w)[0] for w in c.shares]
    np.testing.assert_allclose(pd.read_csv("o.csv")["mean"], expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["polygons", "people.tif"])
def test_the_command_line_from_polygons_to_other_polygons(tmp_path, monkeypatch, source):
    """The other polygon is the first two together, so its risk is their weighted mean."""
    monkeypatch.chdir(tmp_path)
    cells = [shapely.box(x, 0, x + 2, 4) for x in (0, 2, 4, 6)]
    areas = geopandas.GeoDataFrame({"a": [9, 30, 14, 2], "n": 5}, geometry=cells, crs=32618)
    areas.to_file("in.gpkg")
    geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 4, 4)], crs=32618).to_file("at.gpkg")
    layout = {"crs": "EPSG:32618", "transform": rasterio.Affine(1, 0, 0, 0, -1, 4)}
    with rasterio.open("people.tif", "w", "GTiff", 8, 4, 1, dtype="uint8", **layout) as file:
        file.write(np.tile(np.arange(8, dtype="uint8"), (4, 1)), 1)
        file.scales, file.offsets = [2], [1]  # so the columns hold 1, 3, 5, 7 and so on
    pck.io.save_model(pck.LMC([pck.Exponential(3.0)], [4.0]), "m.json")
    command = f"predict in.gpkg --counts a --exposure n --model m.json --support {source}"
    assert main(f"{command} --out own.csv".split()) == 0
    assert main(f"{command} --at at.gpkg --out other.csv".split()) == 0
    own, other = (pd.read_csv(f"{name}.csv")["mean"] for name in ("own", "other"))
    # Even points lie on another lattice in the larger polygon.
    weights, tolerance = ([1, 1], 0.01) if source == "polygons" else ([4, 12], 1e-9)
    assert other[0] == pytest.approx(np.average(own[:2], weights=weights), rel=tolerance)


@pytest.mark.skipif(not real_sets.FOLDER.exists(), reason="JAXPCK_DATA names no folder of data")
@pytest.mark.slow
def test_breast_cancer_from_files_to_a_map(tmp_path, capsys):
    areas, points = (
        str(real_sets.FOLDER / f"ne_breast_cancer{x}") for x in (".geojson", "_support.csv")
    )
    flags = "--rates rate --per 100000 --key fips --support-population pop2010 --resolution 0.2"
    files = ["--support", points, "--mask", areas, "--out", str(tmp_path / "map.tif")]
    assert main(["predict", areas, *flags.split(), *files]) == 0
    assert "its own polygon: feature 57" in capsys.readouterr().err
    with rasterio.open(tmp_path / "map.tif") as file:
        mean = file.read(1)
    rates = geopandas.read_file(areas)["rate"]
    assert abs(np.nanmean(mean) - rates.mean()) < rates.std() / 2
    assert 0.1 < np.nanstd(mean) / rates.std() < 1


def test_refusals():
    c = case()
    for support, message in [
        (Support(c.points, c.people, c.area + 1), "30 areas and the data have 29"),
        (Support(1000 * c.points, c.people, c.area), "far from the data's sites"),
        (Support(c.points, c.people, 28 - c.area), "the same order"),
        (Support(c.points[:, 0], c.people, c.area), "1-D and the data are 2-D"),
    ]:
        with pytest.raises(ValueError, match=message):
            pck.areal.fit(counts(c), support)
    with pytest.raises(
        ValueError, match=r"population must be finite and not negative: row 1 has -"
    ):
        Support(c.points, -c.people, c.area)
    with pytest.raises(ValueError, match="pass a Support"):
        pck.areal.condition(model(), counts(c), c.support).predict(boxes())
    with pytest.warns(pck.JaxpckWarning, match="exposure of 0 is left out: row 1"):
        data = pck.Counts.from_rates(TARGETS, [5, 6, 7, 8], [100, 0, 200, 50], per=100)
    assert np.asarray(data.counts).ravel().tolist() == [5, 0, 14, 4]


@pytest.mark.slow
def test_deconvolution_recovers_anisotropy_from_the_expected_variogram():
    grid, truth = pck.Grid((0, 0, 16, 16), (24, 24)), pck.Exponential(3.0, angle=30, ratio=0.4)
    area = (grid.coords // 2 @ [8, 1]).astype(int)
    shares = (area == np.arange(64)[:, None]) / 9
    data = pck.Measurements(centres := shares @ grid.coords, np.arange(64))
    vario = pck.areal.variogram(data, Support(grid.coords, 1, area), 4, 9.0, anisotropic=True)
    turned = grid.coords @ np.array([[0.5, 3**0.5 / 2 / 0.4], [3**0.5 / 2, -0.5 / 0.4]])
    means = shares @ np.exp(-distances(turned) / 3) @ shares.T
    towards = np.degrees(np.arctan2(*(centres[:, None] - centres).transpose(2, 0, 1)))
    slots = np.searchsorted(np.asarray(vario.edges), distances(centres)) - 1
    halves, sector = np.diag(means)[:, None] - means, np.round(towards / 45) % 4
    members = [(sector == s) & (slots == k) for s in range(4) for k in range(4)]
    gamma = np.array([halves[x].mean() if x.any() else np.nan for x in members])
    exact = jax.tree.map(lambda x: gamma[:, None, None] if x is vario.gamma else x, vario)
    found = pck.fit_lmc(exact, [pck.Exponential()]).model
    np.testing.assert_allclose(*map(jax.tree.leaves, (found.structures, truth)), rtol=0.04)
    assert found.sills.item() == pytest.approx(1, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [None, 8])
def test_with_covariates_points_still_average_to_their_area(neighbors):
    c = case()
    column = c.shares @ c.points[:, 1]
    fitted = pck.areal.fit(counts(c), c.support, None, neighbors, covariates=column)
    own = fitted.predict(c.support, covariates=column).mean[:20]
    points = fitted.predict(c.points[:150], covariates=column[c.area[:150]]).mean
    np.testing.assert_allclose(c.shares[:20, :150] @ points, own, rtol=1e-10)
    np.testing.assert_allclose(fitted.cross_validate().observed, (c.cases / c.exposure)[:20])
    plane = pck.Measurements(c.shares @ c.points, 3 + 2 * column, 0.1, drift=column)
    fitted = pck.areal.condition(oracles.model(1), plane, c.support, neighbors)
    np.testing.assert_allclose(fitted.predict(c.support, drift=column).mean, 3 + 2 * column)
    np.testing.assert_allclose(fitted.cross_validate().mean, 3 + 2 * column)
