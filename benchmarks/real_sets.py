"""The public count sets that the tests and the studies run on, read from a data folder."""

import os
from pathlib import Path

import numpy as np

import jaxpck as pck

FOLDER = Path(os.environ.get("JAXPCK_DATA", Path(__file__).parents[2] / "shared" / "data"))
KM = ["x_km", "y_km"]

# file, coordinates, counts, exposures, joint count
SETS = {
    "north carolina": ("nc_sids", ["x", "y"], ["SID74", "SID79"], ["BIR74", "BIR79"], None),
    "indiana": ("indiana", KM, ["lung", "diabetes"], ["pop_at_risk"], "joint"),
    "colombia": ("colombia_zika_dengue", KM, ["zika_total", "dengue_window"], ["pop2016"], None),
    "santander": ("santander_zika_dengue", KM, ["zika_total", "dengue_window"], ["pop2016"], None),
    "germany": (
        "germany_cancer",
        ["x_map", "y_map"],
        ["oral_obs", "larynx_obs"],
        ["oral_exp", "larynx_exp"],
        None,
    ),
    "rongelap": ("rongelap", ["x_m", "y_m"], ["count"], ["time_s"], None),
    "weed": ("weed_bjertorp", ["x_m", "y_m"], ["count_exact", "count_image"], [], None),
}


def arrays(name):
    """Coordinates, counts, exposure, joint counts and names."""
    file, coords, counts, exposure, joint = SETS[name]
    table = np.genfromtxt(FOLDER / f"{file}.csv", delimiter=",", names=True, encoding="utf-8")

    def columns(names):
        return np.column_stack([table[column] for column in names])

    exposure = columns(exposure) if exposure else np.ones((len(table), 1))
    return columns(coords), columns(counts), exposure, table[joint] if joint else None, counts


def load(name):
    return pck.Counts(*arrays(name))
