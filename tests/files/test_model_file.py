import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpck as pck

FIXTURE = Path(__file__).parents[1] / "fixtures" / "model-1.json"


def test_format_1_opens_whole_and_is_written_back(tmp_path):
    model = pck.io.load_model(FIXTURE)
    expected = np.exp(-1) + 2 * 0.3125 + 3 * np.exp(-4) + 4 * 5 * np.exp(-4) + 5 * np.exp(-0.5)
    assert model.covariance(2.0, 30)[0].tolist() == pytest.approx([expected, 0.5 * np.exp(-1)])
    assert (model.names, model.distance_unit) == (("zika", "dengue"), "kilometre")
    pck.io.save_model(model, tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text()) == json.loads(FIXTURE.read_text())


def test_a_model_of_log_risks_stays_one(tmp_path):
    fixture = FIXTURE.with_name("model-1-lognormal.json")
    model = pck.io.load_model(fixture)
    assert model.logarithmic
    assert model.covariance(2.0).item() == pytest.approx(0.5 * np.exp(-1))
    pck.io.save_model(model, tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text()) == json.loads(fixture.read_text())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor(tmp_path, encoding):
    (tmp_path / "m.json").write_text(FIXTURE.read_text(), encoding, newline="\r\n")
    assert repr(pck.io.load_model(tmp_path / "m.json")) == repr(pck.io.load_model(FIXTURE))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 6', "upgrade jaxpck"),
        ("jaxpck-model", "other", "not a model file"),
        ("]\n}", "", "not valid JSON"),
        ('"gaussian"', '"cubic"', "'cubic' is missing or unknown"),
        ('"nu"', '"smoothness"', "damaged"),
        ('"nu": 1.5, ', "", "damaged"),
        ("0.5], [0.5", "1.5], [1.5", "semi-definite"),
    ],
)
def test_refused(tmp_path, old, new, message):
    (tmp_path / "m.json").write_text(FIXTURE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        pck.io.load_model(tmp_path / "m.json")


FITTED = FIXTURE.with_name("model-2.json")


@pytest.mark.slow
def test_format_2_opens_whole_and_is_written_back(tmp_path):
    model = pck.io.load_model(FITTED)
    pck.io.save_model(model, tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text()) == json.loads(FITTED.read_text())
    x = np.arange(12.0)
    data, terms = pck.Counts(x, x % 5, 3, names=["catch"]), {"covariates": {"depth": np.sin(x)}}
    fitted = pck.lognormal.condition(model, data, **terms)
    plain = pck.LMC(model.structures, model.sills, relative=True)
    plain = pck.lognormal.condition(
        plain, data, family="negative_binomial", dispersion=0.5, **terms
    )
    (m, v), (m0, v0) = (
        (np.log(found.quantile(0.5)), np.log1p(found.variance / found.mean**2))
        for found in (one.predict(x + 0.5, **terms) for one in (fitted, plain))
    )
    np.testing.assert_allclose([m, v], [m0 - 0.25 * 1.125 * v0, 1.125 * v0])
    draws = pck.simulate.conditional(jax.random.key(0), fitted, x + 0.5, draws=2000, **terms)
    np.testing.assert_allclose(np.log(draws).mean(axis=0), m, atol=0.07)
    table = fitted.summary()
    assert table.standard_error[2:].tolist() == pytest.approx([2 * 0.5, 0.75 * 0.25, 0.5 * 0.125])
    assert table.attrs["aic"] == 2 * 5 + 2 * 30.5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("negative_binomial", "gamma", "'gamma' is unknown"),
        ("negative_binomial", "poisson", "has a dispersion, and no other"),
        ("1.125", "0.5", "variance_inflation must"),
        ("0.5, 0.25, ", "", "standard_errors must have shape"),
        ('"lowering"', '"other"', "'lowering' is missing"),
    ],
)
def test_a_damaged_estimation_is_refused(tmp_path, old, new, message):
    (tmp_path / "m.json").write_text(FITTED.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        pck.io.load_model(tmp_path / "m.json")


def test_a_users_structure_is_not_saved_as_another(tmp_path):
    class Mine(pck.Exponential):
        pass

    with pytest.raises(ValueError, match="Mine is not built in"):
        pck.io.save_model(pck.LMC([Mine(1.0)], [1.0]), tmp_path / "m.json")
    assert not list(tmp_path.iterdir())
