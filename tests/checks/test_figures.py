"""Colour scales, marks, borders and layouts of the figures."""

import re

import geopandas as gpd
import numpy as np
import pytest
import shapely
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._cli.main import main
from jaxpck.plot import _figure
from jaxpck.plot._colours import positions, scale, ticks
from jaxpck.plot._overlays import line_width, lines_of
from jaxpck.plot._series import columns_for
from tests.checks.test_scores import sample

SKEWED = np.random.default_rng(0).lognormal(0, 1.5, 3000)
MODEL = pck.LMC([pck.Exponential(3.0)], [[[2.0]]])


def axes(count=1):
    return Figure(layout="constrained").subplots(1, count)


@pytest.fixture
def areas():
    """Squares with skewed rates, of which the fourth has no count and the sixth a bound."""
    x, y = np.divmod(np.arange(64.0), 8)
    counts = np.round(20 * np.exp((x + y) ** 2 / 50))
    counts[[3, 5]], at_most = (np.nan, 1), np.where(np.arange(64) == 5, 30, np.nan)
    frame = gpd.GeoDataFrame({"n": counts}, geometry=shapely.box(x, y, x + 1, y + 1))
    data = pck.Counts(frame, frame[["n"]], np.full(64, 100), at_most=at_most)
    return frame, pck.lognormal.condition(MODEL, data)


def test_skewed_rates_use_the_whole_scale_and_others_stay_linear():
    assert 0.3 < np.median(positions(SKEWED, scale(SKEWED))) < 0.7
    assert np.median(positions(SKEWED, scale(SKEWED, breaks="linear"))) < 0.05
    for values in (np.log(SKEWED) + 10, SKEWED - 1, np.zeros(5), np.full(3, np.nan)):
        assert not isinstance(scale(values)["norm"], LogNorm)


def test_classes_have_the_given_breaks_or_equal_shares():
    style = scale(SKEWED, breaks=[1, 5, 1000])
    assert list(ticks(style).values()) == ["1", "5", "1,000"]
    assert_allclose(positions(np.array([0.5, 1.5, 6, 2000]), style), [1 / 8, 3 / 8, 5 / 8, 7 / 8])
    shades = positions(SKEWED, scale(SKEWED, breaks="quantiles"))
    assert_allclose(np.unique(shades, return_counts=True)[1], np.full(6, 500), rtol=0.1)


@pytest.mark.parametrize("breaks", ["jenks", [2, 1], [], [1, np.inf]])
def test_bad_breaks_are_refused(breaks):
    with pytest.raises(ValueError, match="breaks must be"):
        scale(SKEWED, breaks=breaks)


@pytest.mark.slow
def test_a_map_names_its_variable_and_marks_unpublished_counts_with_a_legend_below(areas):
    frame, fitted = areas
    ax = pck.plot.risk(fitted.predict(frame), axes(), title=None, sites=fitted)
    assert ax.get_title() == "n"
    assert [x.get_text() for x in ax.get_legend().texts] == ["No count", "Suppressed"]
    assert_allclose([x.get_offsets()[0] for x in ax.collections[-2:]], [[0.5, 3.5], [0.5, 5.5]])
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y1 < ax.get_window_extent().y0


def test_a_mark_that_every_place_would_get_is_left_out(areas):
    frame, fitted = areas
    assert pck.plot.risk(fitted.predict(frame.iloc[[3]]), axes(), sites=fitted).get_legend() is None
    assert pck.plot.risk(fitted.predict(frame.iloc[2:4]), axes(), sites=fitted).get_legend()


@pytest.mark.parametrize("height", [0.2, 0.6, 1.4])
def test_no_label_meets_a_neighbouring_map(areas, height):
    prediction = areas[1].predict(pck.Grid((0, 0, 8, 8 * height), (10, 10)))
    own = axes(3)
    for ax in own:
        pck.plot.risk(prediction, ax, per=100_000)
    _figure.arrange(own[0].figure, list(own))
    own[0].figure.draw_without_rendering()
    boxes = [ax.get_tightbbox() for ax in own]
    assert not any(box.count_overlaps(boxes[:i]) for i, box in enumerate(boxes))


def test_the_uncertainty_of_skewed_rates_is_relative(areas):
    found = areas[1].predict(pck.Grid((0, 0, 8, 8), (10, 10)))
    relative, plain = (pck.plot.uncertainty(found, axes(), of_mean=x) for x in (None, False))
    assert_allclose(plain.images[0].get_array(), np.sqrt(found.variance))
    assert_allclose(relative.images[0].get_array(), 100 * np.sqrt(found.variance) / found.mean)
    assert relative.child_axes[0].get_ylabel() == "% of the estimate"


def test_borders_are_reprojected_wrapped_and_thinner_where_there_are_many():
    shapes = gpd.GeoSeries([shapely.box(-179, 10, -178, 11), None], crs=4326).to_crs(3857)
    (ring,) = lines_of(shapes, "EPSG:4326", 175)
    assert_allclose([ring.min(axis=0), ring.max(axis=0)], [[181, 10], [182, 11]])
    assert line_width(3000) < line_width(50) / 5
    with pytest.raises(TypeError, match="GeoPandas"):
        lines_of(ring, None, 0)


@pytest.mark.parametrize("count", [2, 5, 6, 8, 9, 10, 12, 15, 16, 18, 20, 24])
def test_panels_fill_their_grid(count):
    assert count % columns_for(count) == 0


@pytest.mark.parametrize("count", [2, 4])
def test_the_diagnostics_fill_the_axes_that_they_are_given(count):
    result = pck.lognormal.condition(MODEL, pck.Counts(*sample())).cross_validate()
    drawn = pck.plot.diagnostics(result, axes(count))
    assert_allclose(drawn[0].collections[0].get_offsets(), np.c_[result.mean, result.observed])
    assert all(x.has_data() for x in drawn)
    assert count < 4 or sum(x.get_height() for x in drawn[2].patches) == 60


@pytest.mark.slow
def test_a_grid_from_areas_is_drawn_within_them_under_a_users_borders(
    areas, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_figure, "save", lambda x, path: (figures.append(x), x.savefig(path)))
    figures, frame = [], areas[0].set_crs(32618)[np.arange(64) // 8 >= np.arange(64) % 8]
    frame.to_file("areas.gpkg")
    gpd.GeoSeries([shapely.LineString([(0, 4), (8, 4)])], crs=32618).to_file("river.gpkg")
    command = "predict areas.gpkg --counts n --exposure 100 --resolution 0.5 --out risk.tif"
    assert main(f"{command} --map m.png --borders river.gpkg --breaks 0.3 1".split()) == 0
    ax = figures[0].axes[0]
    assert ax.images[0].get_array().count() == 4 * len(frame)
    assert ax.images[0].norm.boundaries[1:-1].tolist() == [0.3, 1]
    assert len(ax.collections[-1].get_segments()) == len(frame) + 1
    assert ax.get_title() == "Estimated rate: n"
    assert main(f"{command} --breaks log".split()) != 0
    assert main(f"{command} --map m.png --breaks 2 1".split()) != 0
    assert re.search("for a picture.*numbers that rise", capsys.readouterr().err, re.DOTALL)
