"""The wait for a report with a map to explore, at 8,000 areas and at a million cells.

    python -m benchmarks.report

It needs Chromium. The browser's time runs from its start until the map has been drawn, and drawn
again for another choice in a menu.
"""

import subprocess
import time

import geopandas
import numpy as np
import pandas as pd
import shapely

from benchmarks import harness
from benchmarks.published import scratch

SIDE = 500_000.0  # metres
PROBE = """<script>
const pause = () => new Promise(done => setTimeout(done, 100))
onload = async () => {
    while (!Bokeh.documents[0]?.is_idle) await pause()
    Bokeh.documents[0].get_model_by_name("Show").value = "1"
    await pause()
    document.body.dataset.drawn = "twice"
}
</script>"""


def sites(count):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, SIDE, (2, count))
    people = rng.lognormal(8, 1, count).round() + 1
    cases = rng.poisson(people * 0.002 * np.exp(np.sin(x / 6e4) * np.cos(y / 4e4)))
    return pd.DataFrame({"x": x, "y": y, "people": people, "cases": cases})


def areas(count):
    """The sites' Voronoi cells, each with some dozens of corners."""
    table, square = sites(count), shapely.box(0, 0, SIDE, SIDE)
    cells = shapely.voronoi_polygons(shapely.multipoints(table[["x", "y"]]), ordered=True).geoms
    corners = shapely.segmentize(shapely.intersection(list(cells), square), 500)
    shapes = shapely.transform(corners, lambda xy: xy + 200 * np.sin(xy[:, ::-1] / 300))
    return geopandas.GeoDataFrame(table[["people", "cases"]], geometry=shapes, crs=32617)


def in_browser(page):
    """The seconds that a headless Chromium takes over a page, and whether it drew the map."""
    page.write_text(page.read_text() + PROBE)
    flags = "--headless --no-sandbox --disable-background-networking --window-size=1200,2400"
    flags += " --virtual-time-budget=60000 --dump-dom"
    command = ["chromium", *flags.split(), f"--user-data-dir={page.parent / 'profile'}"]
    start = time.perf_counter()
    done = subprocess.run([*command, page.as_uri()], capture_output=True, check=True)
    return time.perf_counter() - start, b'data-drawn="twice"' in done.stdout


def waits():
    jobs = {
        "8,000 areas": "areas.gpkg --out risk.csv",
        "a million cells": f"sites.csv --resolution {SIDE / 1000} --out risk.tif",
    }
    flags = "--counts cases --exposure people --method lognormal --per 1000 --threshold 3"
    print("| | command, s | with --report, s | page, MB | browser, s |")
    for name, job in jobs.items():
        seconds = []
        for report in ("", "--report report.html"):
            with scratch() as run:
                run.write("sites.csv", sites(500))
                areas(8000).to_file(run.folder / "areas.gpkg")
                run(f"predict {job} {flags} {report}")
                seconds.append(run.seconds)
                if report:
                    size = (page := run.folder / "report.html").stat().st_size / 1e6
                    wait, drawn = in_browser(page)
                    assert drawn
        print(f"| {name} | {seconds[0]:.0f} | {seconds[1]:.0f} | {size:.1f} | {wait:.1f} |")


if __name__ == "__main__":
    print(harness.hardware())
    waits()
