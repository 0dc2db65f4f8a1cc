"""CSV results."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from . import numerals

_FORMULA = r"[=+\-@\t\r]"


def write_csv(path: Path, frames: Iterable[pd.DataFrame]) -> None:
    """Write the frames one after another, as UTF-8."""
    with path.open("w", encoding="utf-8", newline="") as file:
        for index, frame in enumerate(frames):
            text = {
                name: _as_text(cells) for name, cells in frame.items() if cells.dtype.kind in "OT"
            }
            header = list(_as_text(pd.Series(frame.columns))) if index == 0 else False
            frame.assign(**text).to_csv(file, index=False, header=header, lineterminator="\n")


def _as_text(cells: pd.Series) -> pd.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    cells = cells.fillna("").astype(str)
    risky = cells[cells.str.match(_FORMULA) & (cells != "-")]
    risky = risky[~numerals.readable(risky, ".") & ~numerals.readable(risky, ",")]
    return cells.mask(cells.index.isin(risky.index), "'" + cells)
