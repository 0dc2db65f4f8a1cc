"""The report and its map to explore, in a real browser."""

import html
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose

from jaxpck._cli.main import main
from tests.cli.test_maps import COUNTS, counties  # noqa: F401

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")]
MARKUP = "</script><script>document.title='run'</script><b>$$x^$$"
# Chooses from the menus, points at a place, and writes down what the page then shows.
PROBE = """<script>
const errors = []
addEventListener("error", event => errors.push(event.message))
const pause = () => new Promise(done => setTimeout(done, 300))
const within = root => [...root.querySelectorAll("*")].flatMap(
    x => x.shadowRoot ? [x, ...within(x.shadowRoot)] : [x])
onload = async () => {
    const [choices, x, y] = %s
    while (!Bokeh.documents[0]?.is_idle) await pause()
    const named = name => Bokeh.documents[0].get_model_by_name(name)
    for (const [name, value] of Object.entries(choices)) named(name).value = value
    await pause()
    const view = Bokeh.index.find_one(named("map"))
    const surface = view.canvas_view.events_el, box = surface.getBoundingClientRect()
    surface.dispatchEvent(new PointerEvent("pointermove", {
        clientX: box.left + view.frame.x_scale.compute(x),
        clientY: box.top + view.frame.y_scale.compute(y),
        isPrimary: true, pointerType: "mouse", bubbles: true, composed: true,
    }))
    await pause()
    const all = within(document), texts = name => all.filter(name).map(x => x.textContent.trim())
    document.body.dataset.found = JSON.stringify({
        errors, title: document.title,
        pictures: [...document.images].filter(x => x.naturalWidth > 300).length,
        tips: texts(x => x.classList.contains("bk-tooltip-row-value")),
        options: texts(x => x.tagName == "OPTION"),
        colours: Array.from(named("shown").data.colour).slice(0, 200).map(Number),
    })
}
</script>"""


def browse(page, point, **choices):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    probe = Path("probe.html").resolve()
    probe.write_text(Path(page).read_text() + PROBE % json.dumps([choices, *map(float, point)]))
    options = [
        *("--headless", "--no-sandbox", "--disable-background-networking"),
        *("--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={probe.parent / 'profile'}"),
        *("--window-size=1200,2400", "--virtual-time-budget=60000", "--dump-dom"),
    ]
    run = subprocess.run([browser, *options, probe.as_uri()], capture_output=True, timeout=300)
    found = json.loads(html.unescape(re.search('data-found="([^"]*)"', run.stdout.decode())[1]))
    assert not found["errors"]
    return found


def numbers(tips):
    return [float(x.replace(",", "")) for tip in tips for x in tip.split(" to ")]


def test_areas_show_their_name_estimate_and_interval_and_text_stays_text(counties):  # noqa: F811
    counties = counties.drop(columns="name", errors="ignore").assign(name=MARKUP + counties.code)
    counties.rename(columns={"SID79": MARKUP}).to_file("cases.geojson")
    flags = "--exposure BIR74 BIR79 --per 1000 --threshold 2 --all-variables --report r.html"
    command = f"predict cases.geojson --counts SID74 {MARKUP} {flags} --out risk.csv"
    assert main(f"{command} --title {MARKUP} --legend {MARKUP}".split()) == 0
    page, point = Path("r.html").read_text(), counties[["x", "y"]].iloc[7]
    assert re.search(r"</h1>\s*<section class=.\w+.><p class=.verdict", page)
    outside = re.sub(r"<script.*?</script>", "", page, flags=re.DOTALL)
    assert set(re.findall(r'(?:src|href)="(\w+)', outside)) == {"data"}
    assert not re.search(r"<script[^>]*src=", page)
    found, written = browse("r.html", point, Variable="1", Show="1"), pd.read_csv("risk.csv")
    assert (found["title"], found["pictures"]) == (MARKUP, 4)
    assert MARKUP in found["options"]
    assert found["tips"][0] == counties.name[7]
    columns = [f"{x}_{MARKUP}" for x in ("mean", "lower", "upper", "exceedance")]
    assert_allclose(numbers(found["tips"][1:]), written.loc[7, columns].astype(float), atol=0.006)
    assert_allclose(np.sort(found["colours"]), np.sort(1 + 254 * written[columns[3]]), atol=0.51)


def test_a_grid_shows_the_cell_under_the_pointer_at_the_chosen_time(counties):  # noqa: F811
    rng = np.random.default_rng(0)
    rows = pd.concat(counties[["x", "y", "BIR74"]].assign(year=2000 + i) for i in range(4))
    rate = 0.004 * np.exp((rows.y - rows.y.mean()) / 1e5 + (rows.year - 2000) / 3)
    rows.assign(n=rng.poisson(rows.BIR74 * rate)).to_csv("years.csv", index=False)
    flags = "--time year --per 1000 --resolution 20000 --out risk.tif --report r.html"
    assert main(f"predict years.csv --counts n --exposure BIR74 {flags}".split()) == 0
    with rasterio.open("risk.tif") as raster:
        bands = [raster.descriptions.index(f"{x}_2002") for x in ("mean", "lower", "upper")]
        point, expected = raster.xy(3, 20), raster.read()[bands, 3, 20]
    assert_allclose(numbers(browse("r.html", point, Time="2")["tips"][1:]), expected, rtol=0.006)


def test_without_the_extra_the_report_has_its_pictures_alone(counties, monkeypatch):  # noqa: F811
    monkeypatch.setitem(sys.modules, "bokeh", None)
    assert main(f"predict cases.csv {COUNTS} --out risk.csv --report r.html".split()) == 0
    page = Path("r.html").read_text()
    assert "<script" not in page
    assert page.count("<img") == 4
    assert "jaxpck[interactive]" in page
