"""What a map paints, read back from its artists."""

import io

import geopandas as gpd
import numpy as np
import pytest
import shapely
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxpck as pck

SITES = np.array([[0.0, 0], [2, 0], [4, 0], [0, 0], [2, 0], [4, 0]])
SQUARES = gpd.GeoSeries(shapely.box(*(SITES - 1).T, *(SITES + 1).T))


def painted(ax):
    return np.sort(ax.collections[-1].get_array())


def posterior(risks, names=("a", "b")):
    draws, ones = np.tile(np.reshape(risks, (1, -1, 1)), (4, 1, 2)), np.ones((len(risks), 2))
    return pck.bayes.Posterior(draws, None, {}, {}, 1, ones, ones, names, ("intercept",), 2)


def panels(count):
    return Figure().subplots(1, count)


@pytest.mark.parametrize("shapes", [None, SQUARES], ids=["dots", "polygons"])
def test_raw_rates_of_one_place_are_pooled(shapes):
    data = pck.Counts(SITES, [1, 2, 30, 9, 6, np.nan], [10, 100, 100, 90, 300, 100])
    cokriger = pck.condition(pck.LMC([pck.Exponential(3.0)], [0.01]), data)
    raw, smoothed = pck.plot.rates(cokriger, 0, panels(2), shapes=shapes)
    assert_allclose(painted(raw), [8 / 400, 10 / 100, 30 / 100])
    assert_allclose(painted(smoothed), np.sort(cokriger.predict(SITES[:3]).mean))


@pytest.mark.parametrize("where", [SITES, SQUARES], ids=["dots", "polygons"])
def test_predictions_that_differ_at_one_place_are_averaged_aloud(where):
    with pytest.warns(pck.JaxpckWarning, match="their mean: 6 rows are at 3 places"):
        axes = pck.plot.relative_risks(posterior([1.0, 2, 3, 2, 2, 5]), where, panels(4))
    assert_allclose(painted(axes[0]), [1.5, 2, 4])


def test_polygons_on_the_date_line_are_drawn_side_by_side():
    jumping = shapely.Polygon([(179, 0), (-179, 0), (-179, 1), (179, 1)])
    shapes = [shapely.box(177, 0, 179, 1), jumping, shapely.box(-179, 0, -177, 1)]
    axes = pck.plot.relative_risks(
        posterior([1.0, 2, 3]), gpd.GeoSeries(shapes, crs=4326), panels(4)
    )
    assert_allclose(axes[0].dataLim.intervalx, [177, 183])


def test_names_are_not_formulas():
    names = "cost_$_per_$", r"_from $5 \to $10"
    axes = pck.plot.relative_risks(posterior([1.0, 2, 3], names), SITES[:3], panels(4))
    axes[0].figure.savefig(io.BytesIO())
    assert (axes[0].get_title(), axes[2].get_title()) == names
    assert not any(ax.title.get_parse_math() for ax in axes)
