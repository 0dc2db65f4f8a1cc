"""From the bytes of a CSV or TSV file, as people save them, to rows of text."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from ..._core.basics.messages import warn
from ..._wording import Argument, Message
from .layout import NumberedRows, matches

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Decimal commas can make "," look as regular as the true delimiter, so it loses ties.
_DELIMITERS = "\t;|,"


def read_rows(
    path: Path, encoding: str | None = None, wanted: Sequence[str] = ()
) -> tuple[NumberedRows, str]:
    """Read a text table. Returns each row's line number and cells, and the delimiter.

    The `wanted` names of columns help to detect the delimiter.
    """
    text = _decode(path, encoding).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(f"{path} is not a text table: it has binary content")
    declared = re.match(r'"?sep=(.)"?[ \t,;]*(?=[\r\n])', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    delimiter = declared[1] if declared else _delimiter(text[:200_000], wanted)
    reader, rows, line = _reader(text, delimiter), [], 1
    try:
        for cells in reader:
            if reader.line_num > line and any(
                "\n" in cell and cell.count(delimiter) >= max(len(cells) - 1, 2) for cell in cells
            ):
                raise csv.Error("a cell holds whole rows")
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: a quotation mark is not closed ({error})") from None
    return rows, delimiter


def _reader(text: str, delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)


def _decode(path: Path, encoding: str | None) -> str:
    """A file's text, in the given encoding or a detected one. The last resort is Windows-1252."""
    raw = path.read_bytes()
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4000]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            Message("{} is not known; try cp1252 or utf-8", Argument("encoding", repr(encoding)))
        ) from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{path} is not valid {encoding}: {error}") from None
    try:
        text = raw.decode("cp1252")
    except UnicodeDecodeError:
        raise ValueError(
            Message("{} is neither UTF-8 nor Windows-1252: give `encoding=`", path)
        ) from None
    warn(
        Message(
            "{} is not UTF-8 and was read as Windows-1252. If names look wrong, give `encoding=`",
            path,
        )
    )
    return text


def _delimiter(sample: str, wanted: Sequence[str]) -> str:
    """Guess the delimiter of a text table.

    It is the one that sets the most wanted names apart, and then the one that splits the most lines
    into the same number of cells. A space is the last resort.
    """

    def names(delimiter: str) -> int:
        lines = sample.splitlines()[:100]
        return max((matches(x.replace('"', "").split(delimiter), wanted) for x in lines), default=0)

    def regularity(delimiter: str) -> int:
        try:
            widths = Counter(len(cells) for cells in islice(_reader(sample, delimiter), 200))
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max(_DELIMITERS, key=lambda mark: (regularity(mark) > 1, names(mark), regularity(mark)))
    return best if regularity(best) > 1 or not regularity(" ") > 1 else " "
