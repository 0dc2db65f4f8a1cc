"""`jaxpck predict`."""

import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

from .._atomic import replacing
from .._core.predictors.predictor import Predictor
from .._core.results.export import Place, beside
from .._core.results.prediction import Prediction, result_columns
from .._core.space.grid import Grid, cells_of
from .._core.space.study_area import Area
from .._io.write_raster import WRITERS
from .._io.write_table import DRIVERS, TEXT, note_missing_crs, write_points
from .extent import cover, read_area
from .inputs import Sites, read_covariates, read_data, read_places
from .modelling import block_of, obtain_cokriger, settle_method, subject, targets_at, terms_at, unit
from .outputs import check_target, write_sites

# The most cells of a grid, and about how many bytes each takes.
LIMITS = (
    dict.fromkeys(WRITERS, (500_000_000, 16))
    | dict.fromkeys((*TEXT, ".parquet"), (50_000_000, 100))
    | dict.fromkeys(DRIVERS, (2_000_000, 250))
)


def run(args: Namespace) -> None:
    """Read, fit, predict and write."""
    check_target(args, "out", list(LIMITS))
    check_target(args, "report", [".html"])
    suffix = args.out.suffix.lower()
    on_grid = bool(args.resolution or args.grid_crs or suffix in WRITERS)
    if args.at and on_grid:
        raise ValueError("--at gives sites, so it goes with neither a raster --out nor --grid-crs")
    if args.covariates and on_grid:
        raise ValueError("a grid has no covariates: list its cells, with them, in a file for --at")
    if args.block and args.covariates and not args.values:
        raise ValueError(
            "--block cannot average a log-linear trend, which it knows only at the centre"
        )
    settle_method(args)
    sites, data = read_data(args)
    area = read_area(args, sites)
    grid = _grid(args, sites, area) if on_grid else None
    places = sites
    if args.at:
        places = read_places(args.at, args, sites)
        places = places._replace(covariates=read_covariates(args, places))
    if suffix in DRIVERS and places.shapes is None and places.coords.shape[1] != 2:
        raise ValueError(f"a {suffix} file needs two coordinates")
    kept = np.ones(len(places.coords), bool)
    if area is not None and grid is None:
        kept = area.contains(places.coords, places.crs)
    if not kept.any():
        raise ValueError(f"no site lies within --mask {args.mask}")
    cokriger = obtain_cokriger(args, sites, data, on_grid)
    with ExitStack() as stack:
        out = stack.enter_context(replacing(args.out))
        if grid is None:
            _write_sites(out, args, cokriger, sites, places, kept)
        else:
            _write_grid(out, args, cokriger, grid, sites)
        if args.report:
            from .report import write_report

            page = stack.enter_context(replacing(args.report))
            write_report(page, args, cokriger, sites, grid or places, kept)
    print(
        f"Wrote the {subject(args)} to {args.out}" + (f" and {args.report}" if args.report else "")
    )


def _grid(args: Namespace, sites: Sites, area: Area | None) -> Grid:
    limit, cell_bytes = LIMITS[args.out.suffix.lower()]
    grid = cover(sites, area, args.grid_crs, args.resolution, limit)
    needed, free = (
        np.prod(grid.shape) * cell_bytes,
        shutil.disk_usage(args.out.resolve().parent).free,
    )
    if needed > free:
        raise ValueError(
            f"{args.out} would take about {needed / 1e9:.1f} GB, and {free / 1e9:.1f} are free"
        )
    print(f"Grid of {grid.shape[0]:,} x {grid.shape[1]:,} cells of size {grid.resolution[0]:.6g}")
    return grid


def _columns(prediction: Prediction, args: Namespace) -> dict[str, np.ndarray]:
    return result_columns(prediction, args.per, args.threshold)


def _write_sites(
    out: Path, args: Namespace, cokriger: Predictor, sites: Sites, places: Sites, kept: np.ndarray
) -> None:
    prediction = cokriger.predict(
        targets_at(args, sites, places, kept),
        **terms_at(args, places, kept),
        **block_of(args),
    )
    frame = places.tables.frame(typed=out.suffix.lower() not in TEXT)[kept]
    write_sites(out, beside(frame, _columns(prediction, args)), places, kept)


def _write_grid(out: Path, args: Namespace, cokriger: Predictor, grid: Grid, sites: Sites) -> None:
    suffix, axes = (
        out.suffix.lower(),
        sites.axes if sites.axes and grid.crs == sites.crs else Place(grid).axes[:2],
    )
    if suffix in WRITERS:
        note_missing_crs(grid.crs)
        bands = ["mean", "variance", "lower", "upper"] + ["exceedance"] * (
            args.threshold is not None
        )
        parts = (
            _columns(prediction, args) for _, prediction in cokriger.stream(grid, **block_of(args))
        )
        about = f"The {subject(args)}" + (f" {unit(args)}" if args.counts else "")
        WRITERS[suffix](out, grid, bands, parts, about)
        return

    def cells() -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
        for rows, prediction in cokriger.stream(grid, **block_of(args)):
            coords, kept = cells_of(grid, rows)
            frame = beside(pd.DataFrame(coords, columns=axes), _columns(prediction, args))
            yield (frame, coords) if kept is None else (frame[kept], coords[kept])

    write_points(out, cells(), grid.crs)
