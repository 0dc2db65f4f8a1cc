"""A model file of release 0.2.0 gives the map that it gave there, for every method and format."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxpck as pck

from .fixtures.make_stored_maps import JOBS, job

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")]
STORED = json.loads((Path(__file__).parent / "fixtures" / "stored-maps.json").read_text())


def test_the_fixture_has_every_format():
    assert {x["file"]["version"] for x in STORED.values()} == {1, 2, 3}


@pytest.mark.parametrize("name", JOBS)
def test_a_stored_model_gives_its_old_map(name, tmp_path):
    (path := tmp_path / "model.json").write_text(json.dumps(STORED[name]["file"]))
    mapped = job(**JOBS[name])[1]
    assert_allclose(mapped(pck.io.load_model(path)), STORED[name]["map"], rtol=1e-6)
