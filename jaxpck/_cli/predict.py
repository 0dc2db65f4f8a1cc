"""`jaxpck predict`."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._core.counts import Counts
from .._core.grid import Grid
from .._core.neighbors import Nearest
from .._core.verbs import fit
from .._atomic import check_output, replacing
from .._io.csv_out import write_csv
from .._io.sheet import read_text
from .inputs import read_coords, read_counts
from .results import beside, result_columns

MAX_CELLS = 100_000_000
MAX_GLOBAL = 5000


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
    else:
        if args.at:
            sheet = read_text(args.at, args.coords, args.encoding, args.decimal)
        targets = read_coords(sheet, args.coords)
    cokriger = fit(data, neighbors=choose_neighbors(args.neighbors, data, bool(args.resolution)))
    print(cokriger)

    def frames() -> Iterator[pd.DataFrame]:
        for rows, prediction in cokriger.stream(targets):
            if args.resolution:
                sites = pd.DataFrame(targets._rows(rows)[0], columns=args.coords)
            else:
                sites = sheet.frame.iloc[rows]
            yield beside(sites, result_columns(prediction, args.per))

    with replacing(args.out) as scratch:
        write_csv(scratch, frames())
    print(f"Wrote the risk of {args.counts[0]} to {args.out}")


def choose_neighbors(asked: int | None, data: Counts, on_grid: bool) -> Nearest | None:
    """What the user asked for; otherwise all the data, as long as that is quick."""
    if asked is not None:
        return Nearest(asked)
    if (size := sum(map(len, data._sites.rows))) <= MAX_GLOBAL:
        return None
    sharing = ", shared between nearby cells" if on_grid else ""
    print(
        f"{size:,} counts are too many for a global solve: using the 16 nearest neighbors{sharing}."
    )
    return Nearest(16, shared=on_grid)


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
