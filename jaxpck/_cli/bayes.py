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
from .._core.checks import refuse_rows
from .._core.export import beside
from .._core.status import warn
from .._extras import require
from .._io.tables import Tables, match_keys
from .._io.write_table import DRIVERS, TEXT
from ..bayes._fit import check_counts
from ..bayes._models import MODELS, as_model
from .inputs import Sites, find_sites, read_covariates, read_tables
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
    roles = dict.fromkeys(scales, "value") | dict.fromkeys(args.counts, "count")
    tables = read_tables(args.tables, args, [*(args.coords or []), *roles, *(args.key or [])])
    tables.choose_keys(args.key)
    if args.strata:
        scales = _collapse_strata(args, tables)
        roles = dict.fromkeys(scales, "value") | dict.fromkeys(args.counts, "count")
    placed = args.map or (args.out and args.out.suffix.lower() in DRIVERS)
    placed = placed or (models[-1] > 2 and not args.edges)
    sites = find_sites(tables, args.coords, args.crs, roles, optional=not placed)
    observed, scale = tables.numbers(args.counts, "count"), tables.numbers(scales)
    columns = {("observed", name): name for name in args.counts}
    columns |= {("expected", name): scales[a % len(scales)] for a, name in enumerate(args.counts)}
    with tables.naming(columns):
        observed, scale = check_counts(observed, scale, tuple(args.counts))
    if args.expected or args.strata:
        return sites, observed, scale
    return sites, observed, bayes.expected_counts(observed, np.nan_to_num(scale)) + 0 * scale


def _collapse_strata(args: Namespace, tables: Tables) -> list[str]:
    """Turn the file with a row for each area and stratum into one with a row an area."""
    sheet, stratum = tables.find(args.strata)
    if args.expected or any(tables.find(c)[0] is not sheet for c in [*args.counts, *args.exposure]):
        raise ValueError("--strata needs --exposure, in one file with it and the counts")
    counts, people = ([tables.find(c)[1] for c in names] for names in (args.counts, args.exposure))
    key = tables.keys[sheet]
    sheet.drop_totals(dict.fromkeys(people, "value") | dict.fromkeys(counts, "count"), [key])
    area, group = (pd.factorize(match_keys(sheet.frame[c]))[0] for c in (key, stratum))
    if (twice := pd.DataFrame({0: area, 1: group}).duplicated(keep=False).to_numpy()).any():
        cells = sheet.cite(sheet.frame[key][twice].astype(str))
        raise ValueError(f"{sheet.path}: an area has the same {stratum!r} twice: {cells}")
    own = Tables([sheet])
    names = {("observed", c): c for c in counts}
    names |= {("expected", c): people[a % len(people)] for a, c in enumerate(counts)}
    with own.naming(names):
        rows = check_counts(own.numbers(counts, "count"), own.numbers(people), tuple(counts))
        refuse_rows(
            np.isnan(rows[1]), rows[1], "expected", counts, "must be given in every stratum"
        )
    cubes = np.zeros((2, area.max() + 1, group.max() + 1, 2))
    cubes[:, area, group] = rows
    expected, first = bayes.expected_counts(*cubes), np.unique(area, return_index=True)[1]
    constant = sheet.frame.groupby(area).nunique(dropna=False).max() == 1
    for name in args.covariates or ():
        if (found := tables.find(name))[0] is sheet and not constant[found[1]]:
            raise ValueError(
                f"{sheet.path}: the covariate {name!r} must be the same in all of an area's strata"
            )
    if (partial := np.isnan(cubes[0]).any(axis=1) & (cubes[0] > 0).any(axis=1)).any():
        cells = sheet.cite(sheet.frame[key].iloc[first[partial.any(axis=1)]].astype(str))
        warn(
            f"an area's count is unknown if that of any stratum is, and is then predicted: {cells}"
        )
    labels = [f"{name}_expected" for name in counts]
    totals = dict(zip(counts + labels, [*cubes[0].sum(axis=1).T, *expected.T], strict=True))
    sheet.keep(first, sheet.frame.columns[constant], totals)
    return labels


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
