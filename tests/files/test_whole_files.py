"""An output is whole, and of the format that its name says, before it replaces anything."""

import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._atomic import replacing_all
from jaxpck._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and folders")
GRID = pck.Grid((0, 0, 6, 4), (2, 3), crs=32617)
SITES = pd.DataFrame(GRID.coords, columns=["x", "y"]).assign(n=[3, 9, 4, 7, 1, 5], pop=100)
PREDICT = "predict in.csv --crs EPSG:32617 --counts n --exposure pop --model m.json"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@linux
@pytest.mark.parametrize("suffix", ["tif", "nc", "geojson", "gpkg", "parquet", "csv"])
def test_a_disk_that_fills_leaves_the_old_file(suffix):
    import resource

    grid, path = pck.Grid((0, 0, 6, 4), (40, 40), crs=32617), Path(f"map.{suffix}")
    found = pck.Prediction(*np.random.default_rng(0).random((2, 40, 40)), np.int32(0))
    pck.io.write(found, path, grid)
    old, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    for share in (0.02, 0.5, 0.9, 0.999):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(old)), limits[1]))
        try:
            with pytest.raises(OSError) as caught:
                pck.io.write(found, path, grid)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert caught.value.filename == str(path)
        assert path.read_bytes() == old and list(Path().iterdir()) == [path]
    signal.signal(signal.SIGXFSZ, handler)


def test_no_output_is_replaced_if_one_is_of_another_format():
    paths = [Path("a.csv"), Path("b.tif")]
    for path in paths:
        path.write_text("old")
    with pytest.raises(OSError, match=r"no whole .tif file: 'b.tif'"), replacing_all(paths) as new:
        for scratch in new.values():
            scratch.write_text("PAR1")
    assert [path.read_text() for path in paths] == ["old", "old"]


@linux
@pytest.mark.parametrize(
    "flags", ["--out /proc/risk.csv", "--out a.csv --map /proc/a.png", f"--out {'x' * 300}.csv"]
)
def test_a_place_that_cannot_be_written_is_found_before_the_fit(flags, monkeypatch, capsys):
    SITES.to_csv("in.csv", index=False)
    monkeypatch.setattr("jaxpck._cli.predict.obtain", None)
    assert main(f"{PREDICT.removesuffix('--model m.json')} {flags}".split()) == 1
    assert f"error: {flags.split()[-1]}: " in capsys.readouterr().err


def test_cells_with_their_own_times_make_a_raster():
    days = ["2024-01-02", "2024-01-01"]
    rows = pd.concat([SITES.assign(date=x, n=SITES["n"] + 5 * i) for i, x in enumerate(days)])
    rows.to_csv("in.csv", index=False)
    rows[1:].to_csv("at.csv", index=False)
    pck.io.save_model(
        pck.LMC([pck.SpaceTime(pck.Exponential(3.0), pck.Exponential(4.0))], [1e-3]), "m.json"
    )
    for suffix in ("csv", "tif", "nc"):
        assert main(f"{PREDICT} --time date --at at.csv --out risk.{suffix}".split()) == 0
    expected = np.append(np.nan, pd.read_csv("risk.csv")["mean"]).reshape(2, 2, 3)[::-1]
    with xr.open_dataset("risk.nc") as file:
        assert_allclose(file["mean"], expected, 1e-6)
        assert file["time"].dt.day.values.tolist() == [1, 2]
    with rasterio.open("risk.tif") as file:
        assert file.descriptions[::4] == ("mean_2024-01-01", "mean_2024-01-02")
        assert_allclose(file.read([1, 5]), expected, 1e-6)


@pytest.mark.slow
def test_any_level_makes_a_variable_of_its_own_in_netcdf():
    levels = ["2019/20", "2019|20", "a\tb/c", "ü" * 200]
    pd.concat([SITES.assign(season=x) for x in levels]).to_csv("in.csv", index=False)
    pck.io.save_model(pck.LMC([pck.Exponential(3.0)], [0.1], relative=True), "m.json")
    assert (
        main(f"{PREDICT} --covariates season --each season --resolution 2 --out r.nc".split()) == 0
    )
    with xr.open_dataset("r.nc") as file:
        names = [x.attrs.get("long_name", name) for name, x in file.data_vars.items()]
    assert [x for x in names if x.startswith("mean")] == [f"mean_{x}" for x in levels]
