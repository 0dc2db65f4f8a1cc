"""The example scripts of the first two releases, which had the same ones.

test_docs.py runs their manuals. test_model_file.py and test_study.py open their stored files.
"""

import runpy
from pathlib import Path

import pytest

from benchmarks.real_sets import FOLDER

FIXTURES = Path(__file__).parent / "fixtures"
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")]
CLAIMS = {
    "north_carolina": lambda x: x["deviance"]["with the covariate"] < x["deviance"]["without"],
    "rongelap": lambda x: 0.7 < x["fitted"].cross_validate().scores["msse"] < 1.5,
    "survey_design": lambda x: x["losses"][-1] < 0.85 * x["losses"][0],
    "learned_exposure": lambda x: x["agreement"] > 0.98,
}


@pytest.mark.parametrize("name", CLAIMS)
def test_its_examples(name, tmp_path, monkeypatch):
    if name == "rongelap" and not FOLDER.exists():
        pytest.skip("needs the public data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name, str(FOLDER / "rongelap.csv")])
    assert CLAIMS[name](runpy.run_path(str(FIXTURES / "release-1" / f"{name}.py")))
