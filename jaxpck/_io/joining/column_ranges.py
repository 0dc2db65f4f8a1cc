"""Ranges of columns, such as `first:last`, in the place of a long list of variables."""

from dataclasses import replace

from ..._wording import Message
from ..columns import RANGED, Columns, Names
from ..sheets.sheet import Sheet
from .join import Tables


def with_ranges_listed(tables: Tables, columns: Columns) -> Columns:
    """The keywords, with each range `first:last` replaced by the names of the columns in it."""
    others = {
        "coordinate": columns.coords,
        "key": columns.key,
        "time": columns.time,
        "covariate": columns.covariates,
        "exposure": columns.scales,
    }
    roles = {tables.find(x): role for role, names in others.items() for x in names if tables.has(x)}
    listed = {
        field: tuple(x for text in getattr(columns, field) for x in _listed(tables, text, roles))
        for field in RANGED
    }
    return replace(columns, **listed)  # type: ignore[arg-type]


def _listed(tables: Tables, text: str, roles: dict[tuple[Sheet, str], str]) -> Names:
    """The columns that a text names. One that is a column's own name is no range."""
    cuts = [(text[:i], text[i + 1 :]) for i, mark in enumerate(text) if mark == ":"]
    if not cuts or tables.has(text) or tables.has(text.partition(".")[2]):
        return (text,)
    ends = next((x for x in cuts if all(map(tables.has, x))), cuts[0])
    (sheet, first), (other, last) = map(tables.find, ends)
    names = list(sheet.frame.columns)
    if other is not sheet or names.index(first) > names.index(last):
        said = "the range {!r} must run from one column of a file to a later one of the same file"
        raise ValueError(Message(said, text))
    names = names[names.index(first) : names.index(last) + 1]
    for name in names:
        if role := roles.get((sheet, name)):
            said = "the range {!r} holds the {} {!r}: give a range on each side of it"
            raise ValueError(Message(said, text, role, name))
    return tuple(tables.label(sheet, name) for name in names)
