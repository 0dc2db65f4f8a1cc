"""`jaxpck predict`."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from .._core.grid import Grid
from .._core.verbs import fit
from .._io.atomic import check_output, replacing
from .._io.csv_out import write_csv
from .._io.sheet import read_text
from .inputs import read_coords, read_counts
from .results import beside, result_columns

MAX_CELLS = 20_000_000


def run(args: Namespace) -> None:
    """Read, fit, predict and write."""
    check_output(args.out)
    if args.out.exists() and any(
        p and p.exists() and args.out.samefile(p) for p in (args.table, args.at)
    ):
        raise ValueError(f"--out {args.out} is an input file: choose another name")
    sheet, data = read_counts(args)
    targets: Any
    if args.resolution:
        targets = grid_over(data.coords, args.resolution)
        sites = pd.DataFrame(targets.coords, columns=args.coords)
    else:
        if args.at:
            sheet = read_text(args.at, args.coords, args.encoding, args.decimal)
        targets, sites = read_coords(sheet, args.coords), sheet.frame
    cokriger = fit(data)
    print(cokriger)
    columns = result_columns(cokriger.predict(targets), args.per)
    with replacing(args.out) as scratch:
        write_csv(scratch, [beside(sites, columns)])
    print(f"Wrote {len(sites):,} predictions of {args.counts[0]} to {args.out}")


def grid_over(coords: np.ndarray, resolution: float) -> Grid:
    """The grid that covers the sites, with edges on multiples of the resolution."""
    if coords.shape[1] != 2:
        raise ValueError("--resolution needs two --coords; for others list the sites with --at")
    low = np.floor(coords.min(axis=0) / resolution + 1e-9)
    high = np.maximum(np.ceil(coords.max(axis=0) / resolution - 1e-9), low + 1)
    if not (cells := np.prod(high - low)) <= MAX_CELLS:
        width, height = np.ptp(coords, axis=0)
        raise ValueError(
            f"--resolution {resolution:g} makes {cells:.3g} cells, and the limit is {MAX_CELLS:,}. "
            f"It is in the units of the coordinates, which span {width:g} by {height:g}."
        )
    columns, rows = (high - low).astype(int)
    return Grid((*(low * resolution), *(high * resolution)), (rows, columns))
