"""GeoJSON that was put together by hand."""

import json

import pytest

import jaxpck as pck

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")


def read(folder, types, **properties):
    features = [
        {
            **({"type": kind} if kind else {}),
            "properties": {"cases": i, "people": 100, **properties},
            "geometry": {"type": "Point", "coordinates": [i, 50]},
        }
        for i, kind in enumerate(types)
    ]
    path = folder / "sites.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return pck.io.read(path, counts="cases", exposure="people").data


@pytest.mark.parametrize("kind", ["feature", "Feature ", ""])
def test_a_feature_of_another_type_is_refused_and_not_skipped(tmp_path, kind):
    with pytest.raises(ValueError, match=f"must be .Feature., but feature 2 has {kind!r}$"):
        read(tmp_path, ["Feature", kind, "Feature", "Feature"])


def test_the_word_geometry_in_a_property_does_no_harm(tmp_path):
    data = read(tmp_path, ["Feature"] * 3, note="geometry")
    assert data.counts.ravel().tolist() == [0, 1, 2]
