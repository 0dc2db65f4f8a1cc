"""`jaxpck bayes`."""

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from .. import bayes, plot
from .._atomic import replacing
from .._core.results.export import beside
from .._core.runtime.messages import warn
from .._extras import require
from .._io.areas import area_of_rows, read_counts, sum_areas
from .._io.cells import Role
from .._io.tables import Tables
from .._io.write_table import DRIVERS, TEXT
from ..bayes._models import MODELS, as_model
from .inputs import Sites, find_sites, read_covariates, read_tables, usual_axes
from .outputs import check_target, write_sites


def run(args: Namespace) -> None:
    """Sample the models, compare them, and write the best one's results."""
    check_target(args, "out", [*TEXT, ".parquet", *DRIVERS])
    check_target(args, "map", [".png", ".svg", ".pdf"])
    require("numpyro")
    chosen = MODELS if args.models == ["all"] else args.models
    models = sorted({as_model(int(name) if name.isdecimal() else name) for name in chosen})
    sites, observed, expected = _read(args, models)
    edges = _edges(args, sites) if models[-1] > 2 else None
    options = {name: getattr(args, name) for name in ("chains", "warmup", "draws", "target_accept")}
    options |= {"covariates": read_covariates(args, sites), "names": args.counts}
    fits = {}
    for model in models:
        key = jax.random.key(args.seed)
        fits[model] = bayes.fit(key, observed, expected, edges, model, **options)
        print(f"{fits[model]}\n", flush=True)
    best = models[0]
    if len(models) > 1:
        table = bayes.compare(fits)
        best = table["checks_pass"].idxmax()
        print(f"{table.round(1).to_string()}\nResults are from model {best}.")
    _write(args, sites, fits[best])


def _write(args: Namespace, sites: Sites, fitted: bayes.Posterior) -> None:
    with ExitStack() as stack:
        if args.out:
            columns = {name: cells.to_numpy() for name, cells in fitted.to_frame().items()}
            frame = beside(sites.tables.frame(typed=args.out.suffix.lower() not in TEXT), columns)
            write_sites(stack.enter_context(replacing(args.out)), frame, sites)
        if args.map:
            from .report import new_figure

            figure, axes = new_figure(4 + (fitted.shared is not None), 2, 4.8)
            places = sites.coords if sites.shapes is None else sites.shapes
            plot.relative_risks(fitted, places, axes, crs=sites.crs)
            figure.savefig(stack.enter_context(replacing(args.map)))
    for path in filter(None, (args.out, args.map)):
        print(f"Wrote {path}")


def _read(args: Namespace, models: list[int]) -> tuple[Sites, np.ndarray, np.ndarray]:
    """The areas, with coordinates only if something needs them, and their counts."""
    scales = args.expected or args.exposure
    if len(scales) not in ((2,) if args.expected else (1, 2)):
        raise ValueError("--expected takes two columns, and --exposure one or two")
    if (args.edges or args.strata) and not args.key:
        raise ValueError("--edges and --strata need --key, the column that names the areas")
    roles: dict[str, Role] = dict.fromkeys(scales, "exposure")
    roles |= dict.fromkeys(args.counts, "count")
    wanted = [*(args.coords or []), *roles, *(args.key or []), *filter(None, [args.strata])]
    tables = read_tables(args.tables, args, wanted)
    tables.choose_keys(args.key)
    located = models[-1] > 2 and not args.edges
    placed = located or args.map or (args.out and args.out.suffix.lower() in DRIVERS)
    shaped = any(sheet.shapes is not None for sheet in tables.sheets)
    unneeded = shaped or (tables.keys and not placed)
    axes = list(args.coords or ([] if unneeded else usual_axes(tables)))
    tables.use(axes, roles)
    summed = _sum_rows(args, tables, axes)
    sites = find_sites(tables, args.coords, args.crs, None, optional=not placed)
    args.sheet = tables.base
    if located or shaped:
        _require_own_places(sites)
    observed, scale = read_counts(tables, args.counts, summed or scales)
    if args.expected or summed:
        return sites, observed, scale
    return sites, observed, bayes.expected_counts(observed, np.nan_to_num(scale)) + 0 * scale


def _sum_rows(args: Namespace, tables: Tables, axes: list[str]) -> list[str] | None:
    """If areas have several rows, leave one each, and return the columns of expected counts."""
    scales, sheet = args.expected or args.exposure, tables.find(args.counts[0])[0]

    def own(names: list[str]) -> list[str]:
        return [column for home, column in map(tables.find, names) if home is sheet]

    together = len(own([*args.counts, *scales])) == len(args.counts) + len(scales)
    if args.strata and (args.expected or not together or not own([args.strata])):
        raise ValueError("--strata needs --exposure, in one file with it and the counts")
    area = area_of_rows(sheet, own(axes), tables.keys.get(sheet))
    if not args.strata and area.max() + 1 == len(area):
        return None
    if not together:
        raise ValueError(
            f"{sheet.path} has several rows for an area. To have them summed, put both counts "
            "and their exposures in that file."
        )
    labels = sum_areas(
        sheet,
        area,
        own(args.counts),
        own(scales),
        stratum=own([args.strata])[0] if args.strata else None,
        standardised=bool(args.expected),
        covariates=own(args.covariates or []),
        axes=own(axes),
    )
    return scales if args.expected else labels


def _require_own_places(sites: Sites) -> None:
    """Refuse different keys at one place, which would each be the other's neighbour."""
    sheet = sites.tables.base
    shapes = None if sites.axes else sheet.shapes
    where = pd.DataFrame(sites.coords) if shapes is None else shapes.normalize().to_wkb()
    if (shared := where.duplicated(keep=False).to_numpy()).any():
        raise ValueError(
            f"{sheet.path}: different areas have the same place: {sheet.lines(shared)}. If they "
            "are one area, give as --key a column that names it, and its rows are summed."
        )


def _edges(args: Namespace, sites: Sites) -> np.ndarray:
    if args.edges:
        return _read_edges(args.edges, args, sites.tables)
    if args.neighbors is not None:
        return bayes.edges_from_points(sites.coords, args.neighbors, crs=sites.crs)
    if sites.polygons is None:
        raise ValueError("say which areas are neighbours: give polygons, --edges or --neighbors")
    return bayes.edges_from_polygons(sites.polygons)


def _read_edges(path: Path, args: Namespace, tables: Tables) -> Any:
    sheet = read_tables([path], args, []).base
    if sheet.frame.shape[1] != 2:
        raise ValueError(f"{path} must have two columns of keys, and has {list(sheet.frame)}")
    if (tables.rows_of(sheet.frame.columns.to_series()) >= 0).all():
        raise ValueError(f"{path} needs a header row: its first line holds two keys")
    edges = np.column_stack([tables.rows_of(cells) for _, cells in sheet.frame.items()])
    if (lost := (edges < 0).any(axis=1)).any():
        cells = sheet.cite(sheet.frame[lost].astype(str).agg(" and ".join, axis=1))
        if lost.all():
            raise ValueError(f"{path} has no pair of keys from {tables.base.path}: {cells}")
        warn(f"{lost.sum()} edges of {path} have an unknown area, and are left out: {cells}")
    return edges[~lost & (edges[:, 0] != edges[:, 1])]
