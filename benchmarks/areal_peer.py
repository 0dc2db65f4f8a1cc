"""pyinterpolate's side of benchmarks.areal. It reads the GeoPackage that is named, and prints JSON.

The settings are those of its own examples on these data. They cut the deconvolution to five
iterations, from a default of up to 25.
"""

import json
import sys
import time
from importlib.metadata import version

import geopandas
import pyinterpolate as peer

areas, points = (geopandas.read_file(sys.argv[1], layer=name) for name in ("areas", "points"))
lenient = {"raise_when_negative_prediction": False, "raise_when_negative_error": False}
start = time.perf_counter()
blocks = peer.Blocks(ds=areas, value_column_name="rate", index_column_name="row")
support = peer.PointSupport(
    blocks, points, points_value_column="pop2010", points_geometry_column="geometry"
)
deconvolution = peer.Deconvolution(verbose=False)
deconvolution.fit(blocks, support, step_size=40_000, max_range=300_001)
deconvolution.transform(max_iters=5)
model, fitted = deconvolution.final_theoretical_model, time.perf_counter() - start
found = peer.smooth_blocks(model, support, 8, verbose=False, **lenient)
seconds = time.perf_counter() - start
# It predicts each area from its neighbours, without the area itself.
held = peer.filter_blocks(model, support, 8, "ata", verbose=False, **lenient)
result = {"about": f"pyinterpolate {version('pyinterpolate')}", "fit": fitted, "seconds": seconds}
result |= {
    "points": len(found),
    "rows": held["id"].astype(int).tolist(),
    "mean": held["reg.est"].tolist(),
}
print("\n" + json.dumps(result))
