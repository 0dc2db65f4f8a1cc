"""From the input flags to `Counts`, with errors in the terms of the user's file."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import combinations

import numpy as np

from .._core.checks import RowError, as_coordinates, list_rows
from .._core.counts import Counts
from .._io.sheet import Sheet, read_text


def read_counts(args: Namespace) -> tuple[Sheet, Counts]:
    """The table and its counts."""
    p, joints = len(args.counts), args.joint or []
    pairs = list(combinations(range(p), 2))
    if len(args.coords) > 3 or len(set(args.coords)) < len(args.coords):
        raise ValueError(f"--coords takes one to three different columns, got {args.coords}")
    if len(args.exposure) not in (1, p):
        raise ValueError(f"--exposure takes one column, or one for each of the {p} --counts")
    if joints and len(joints) != len(pairs):
        raise ValueError(f"--joint takes one column for each pair of --counts, here {len(pairs)}")
    wanted = [*args.coords, *args.counts, *args.exposure, *joints]
    sheet = read_text(args.table, wanted, args.encoding, args.decimal)
    sheet.drop_totals([args.counts[0], args.exposure[0]], args.coords)
    coords = read_coords(sheet, args.coords)
    counts, exposure = sheet.columns(args.counts, "count"), sheet.columns(args.exposure)
    joint = np.zeros((len(counts), p, p))
    columns = {
        ("exposure", name): args.exposure[a % len(args.exposure)]
        for a, name in enumerate(args.counts)
    }
    for (a, b), name in zip(pairs, joints, strict=False):
        joint[:, a, b] = joint[:, b, a] = sheet.numbers(name, "count")
        columns["joint", f"{args.counts[a]} and {args.counts[b]}"] = name
    with _in_file_terms(sheet, columns):
        return sheet, Counts(coords, counts, exposure, joint if joints else None, args.counts)


def read_coords(sheet: Sheet, names: list[str]) -> np.ndarray:
    """Finite coordinates."""
    with _in_file_terms(
        sheet, {("coords", axis): name for axis, name in zip("xyz", names, strict=False)}
    ):
        return as_coordinates("coords", sheet.columns(names, "coordinate"))


@contextmanager
def _in_file_terms(sheet: Sheet, columns: dict[tuple[str, str], str]) -> Iterator[None]:
    try:
        yield
    except RowError as error:
        column = columns.get((error.argument, error.column), error.column)
        rows = list_rows(sheet.frame.index[error.rows], error.values, "line")
        message = f"{sheet.source}: column {column!r} {error.rule}: {rows}"
        raise ValueError(message.replace("has nan", "has no value")) from None
