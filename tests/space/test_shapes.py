"""Polygons as they come: invalid, repeated, rounded, on the date line and around a pole."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose
from shapely import box

import jaxpck as pck
from jaxpck._core.basics.messages import RowError
from jaxpck._core.space.crs import as_crs, crs_label, locate
from jaxpck.areal import Support
from jaxpck.bayes import edges_from_polygons

BOW_TIE = shapely.Polygon([(0, 0), (4, 2), (4, 0), (0, 2)])
# One district, from 179 east to 178 west.
DISTRICT = {
    "jumping": shapely.Polygon([(179, 10), (-178, 10), (-178, 12), (179, 12)]),
    "split": shapely.MultiPolygon([box(179, 10, 180, 12), box(-180, 10, -178, 12)]),
    "east": box(179, 10, 182, 12),
    "west": box(-181, 10, -178, 12),
}
districts = pytest.mark.parametrize("district", DISTRICT.values(), ids=DISTRICT)


def degrees(*shapes):
    return gpd.GeoSeries(shapes, crs=4326)


def raster(path, cells, west, north, size, crs=4326, scale=1, offset=0, **options):
    transform = rasterio.Affine(size, 0, west, 0, -size, north)
    layout = {"height": len(cells), "width": cells.shape[1], "count": 1, "dtype": cells.dtype}
    path = path / "people.tif"
    with rasterio.open(path, "w", **layout, crs=crs, transform=transform, **options) as file:
        file.write(cells, 1)
        file.scales, file.offsets = [scale], [offset]
    return path


@districts
def test_a_site_and_even_points_on_the_date_line(district):
    assert_allclose(locate(degrees(district))[0] % 360, [[180.5, 11]])
    found, inland = (Support.from_polygons(degrees(x)) for x in (district, box(9, 10, 12, 12)))
    assert_allclose(found.coords % 360, inland.coords + [170, 0])
    assert_allclose(found.population, inland.population)


@districts
def test_points_within_a_district_on_the_date_line(district):
    homes = [[179.5, 11], [-179, 11], [181, 11], [180, 11], [-180, 11], [0, 11]]
    found = Support.from_points(degrees(district), homes, [1, 2, 4, 8, 16, 0])
    assert found.totals.tolist() == [31]


@districts
@pytest.mark.parametrize("west", [-180, 0])
def test_a_world_raster_under_a_district_on_the_date_line(district, west, tmp_path):
    path = raster(tmp_path, np.ones((8, 1440), "float32"), west, 12, 0.25)
    found = Support.from_raster(degrees(district), path, points=1)
    assert_allclose([*found.coords[0] % 360, *found.totals], [180.5, 11, 96])


@pytest.mark.parametrize("middle", [0, 150])
def test_a_projected_world_raster_under_a_district_at_its_edge(middle, tmp_path):
    degree = 6378137 * np.pi / 180
    crs = f"+proj=eqc +lon_0={middle} +datum=WGS84"
    path = raster(
        tmp_path, np.ones((8, 1440), "float32"), -180 * degree, 12 * degree, degree / 4, crs
    )
    edge = (middle + 179 + 180) % 360 - 180
    found = Support.from_raster(degrees(box(edge, 10, edge + 3, 12)), path, points=1)
    assert found.totals.tolist() == [96]
    assert (abs(found.coords[:, 0]) > 178 * degree).all()


@districts
@pytest.mark.parametrize("rule", ["queen", "rook"])
def test_neighbours_across_the_date_line(district, rule):
    others = box(178, 10, 179, 12), box(-178, 10, -177, 12), box(0, 10, 1, 12)
    halves = box(179, 50, 180, 51), box(-180, 50, -179, 51)
    found = edges_from_polygons(degrees(district, *others, *halves), rule)
    assert found.tolist() == [[0, 1], [0, 2], [4, 5]]


def test_long_edges_are_read_as_drawn_or_with_a_word():
    assert_allclose(
        locate(degrees(box(-180, -60, 180, 80), box(-100, 0, 120, 8)))[0][:, 0], [0, 10]
    )
    with pytest.warns(pck.JaxpckWarning, match="340 degrees, is taken to cross"):
        assert_allclose(locate(degrees(box(-165, 0, 175, 2)))[0], [[-175, 1]])


def test_metres_that_are_labelled_as_degrees_stay_flat():
    assert edges_from_polygons(degrees(box(0, 0, 500, 500), box(500, 0, 900, 500))).tolist() == [
        [0, 1]
    ]


@pytest.mark.parametrize(("crs", "sign"), [(3413, 1), (3031, -1)])
def test_a_polygon_around_a_pole(crs, sign, tmp_path):
    cap = gpd.GeoSeries([shapely.Point(0, 0).buffer(1e6, 64)], crs=crs)
    rim = abs(cap.to_crs(4326).total_bounds[1])
    assert sign * locate(cap.to_crs(4326))[0][0, 1] > rim + 1
    path = raster(tmp_path, np.ones((180, 360), "float32"), -180, 90, 1)
    for shapes in (cap, cap.to_crs(4326)):
        assert Support.from_raster(shapes, path).totals == 360 * round(90 - rim)


def test_sectors_meet_at_the_pole():
    sectors = degrees(box(0, 80, 10, 90), box(100, 80, 110, 90))
    assert [len(edges_from_polygons(sectors, rule)) for rule in ("queen", "rook")] == [1, 0]


def test_edges_bend_when_they_are_reprojected(tmp_path):
    path = raster(tmp_path, np.ones((100, 160), "float32"), -4e6, 4e6, 5e4, 5070)
    centres = pck.Grid((-4e6, -1e6, 4e6, 4e6), (100, 160)).coords
    lon, lat = pyproj.Transformer.from_crs(5070, 4326, always_xy=True).transform(*centres.T)
    inside = (abs(lon + 95) < 25) & (abs(lat - 38) < 8)
    assert Support.from_raster(degrees(box(-120, 30, -70, 46)), path).totals == inside.sum()


def test_invalid_polygons_are_mended():
    overlapping = shapely.MultiPolygon([box(10, 0, 13, 1), box(11, 0, 14, 1)])
    shapes = gpd.GeoSeries([BOW_TIE, overlapping, box(4, 0, 5, 2)])
    (x, y), *_ = locate(shapes)[0]
    assert abs(y - 1) < abs(x - 2) / 2 < 1
    assert_allclose(Support.from_polygons(shapes).totals, [4, 4, 2])
    assert edges_from_polygons(shapes, "rook").tolist() == [[0, 2]]


def test_rows_without_a_shape_are_named():
    shapes = gpd.GeoSeries([box(0, 0, 1, 1), shapely.Polygon(), None, shapely.Point()])
    with pytest.raises(RowError, match="row 1 has 'EMPTY', row 2 has 'NULL', row 3") as caught:
        pck.Counts(shapes, [1] * 4, 10)
    assert caught.value.argument == "coords"


def test_heights_are_not_dropped_in_silence():
    with pytest.warns(pck.JaxpckWarning, match="Z, from 5 to 9, is left out"):
        locate(gpd.GeoSeries.from_xy([0, 1], [0, 1], z=[5, 9]))
    level = gpd.GeoSeries.from_xy([0, 1], [2, 3], z=[5, 5])
    assert locate(level)[0].tolist() == [[0, 2], [1, 3]]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e5 / 3])
def test_rounding_does_not_part_neighbours(unit, dtype):
    x, y = (
        (unit * (np.argwhere(np.ones((6, 6))) * 0.1 + [7.35, 44.15])).astype(dtype).T.astype(float)
    )
    cells = box(x - 0.05 * unit, y - 0.05 * unit, x + 0.05 * unit, y + 0.05 * unit)
    assert [len(edges_from_polygons(cells, rule)) for rule in ("queen", "rook")] == [110, 60]
    apart = shapely.buffer(cells, -1e-4 * unit)
    assert not len(edges_from_polygons(apart))
    assert len(edges_from_polygons(apart, "rook", 3e-4 * unit)) == 60


def test_a_sharp_corner_is_no_border():
    fan = [shapely.Polygon([(0, 0), (100, k), (100, k + 1)]) for k in range(3)]
    assert edges_from_polygons(fan, "rook").tolist() == [[0, 1], [1, 2]]


def test_rows_that_repeat_a_polygon_each_get_its_people():
    left, right = box(0, 0, 1, 1), box(1, 0, 2, 1)
    shapes = gpd.GeoSeries([left, right, left.reverse(), shapely.MultiPolygon([left])])
    found = Support.from_points(shapes, [[0.5, 0.5], [1, 0.5], [0, 0.5]], [1, 20, 300])
    assert found.totals.tolist() == [311, 10, 311, 311]


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (0.5, 2)])
@pytest.mark.parametrize(
    ("dtype", "fill"),
    [
        *(("float32", x) for x in (9.96921e36, 3.4e38, -3.4e38, 1e20, -9999, np.inf, -np.inf)),
        *((kind, np.iinfo(kind).max) for kind in ("uint8", "int16", "uint16", "int32", "uint32")),
        ("int16", -32768),
        ("float32", 2**31 - 1),
    ],
)
def test_a_fill_value_is_nobody(dtype, fill, scale, offset, tmp_path):
    cells = np.array([[fill, 4], [6, 10]], dtype)
    path = raster(tmp_path, cells, 5, 7, 1, 32631, scale, offset)
    with pytest.warns(pck.JaxpckWarning, match="taken as a fill value"):
        found = Support.from_raster(gpd.GeoSeries([box(5, 5, 7, 7)], crs=32631), path)
    assert found.totals == 20 * scale + 3 * offset


def test_packed_and_declared_values_need_no_word(tmp_path):
    shapes, cells = gpd.GeoSeries([box(5, 6, 7, 7)], crs=32631), np.array([[-9999, -5]], "int16")
    path = raster(tmp_path, cells, 5, 7, 1, 32631, offset=10_000, nodata=-5)
    assert Support.from_raster(shapes, path).totals == 1
    with pytest.raises(ValueError, match="population -5: declare it"):
        Support.from_raster(shapes, raster(tmp_path, cells, 5, 7, 1, 32631))


def test_messages_name_a_crs_briefly():
    custom = as_crs("+proj=laea +lat_0=12 +lon_0=34 +datum=WGS84")
    assert crs_label(custom) == "a custom Lambert Azimuthal Equal Area CRS"
    with pytest.raises(ValueError, match=r"^the shapes are in a custom [\w ]+, not EPSG:4326:"):
        locate(gpd.GeoSeries([BOW_TIE], crs=custom), 4326)
    with pytest.raises(ValueError, match=r"^the CRS 'PROJCRS\[\.\.\.' is not known"):
        as_crs(custom[:-9])
    assert locate(gpd.GeoSeries([BOW_TIE], crs="OGC:CRS84"), 4326)[1] == "EPSG:4326"
