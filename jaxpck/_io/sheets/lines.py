"""The rows in the library's messages, which count from 0, as lines of the user's file."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..._core.basics.messages import JaxpckWarning, warn

if TYPE_CHECKING:
    from .sheet import Sheet

# Quoted names and lists of columns are the user's own words.
_OWN = re.compile(r"""((?<!\w)'[^']*'(?!\w)|(?<!\w)"[^"]*"(?!\w)|The columns are: .*)""")
_ROWS = re.compile(r"(?<!sheet )(?<!table )\b(rows?) (\[[\d, ]+\]|\d++(?:, \d++)*+)(?! \(counting)")


def reworded(message: str, change: Callable[[str], str]) -> str:
    """With all but the user's own words changed."""
    return "".join(x if i % 2 else change(x) for i, x in enumerate(_OWN.split(message)))


def with_lines(message: str, sheet: "Sheet | None", others: bool = False) -> str:
    """If there are `others` that the rows could be of, such as targets, they stay rows."""

    def lines(found: re.Match[str]) -> str:
        rows = list(map(int, re.findall(r"\d+", found[2])))
        counted = found.string.startswith(", with a count", found.end())  # only the input is
        if sheet is None or (others and not counted) or max(rows) >= len(sheet.frame):
            return f"{found[0]} (counting from 0)"
        plural = "s" * (found[1] == "rows")
        numbers = sheet.in_file(sheet.frame.index[rows])
        return f"{sheet.unit}{plural} {', '.join(map(str, numbers))}"

    return reworded(message, lambda text: _ROWS.sub(lines, text))


@contextmanager
def citing(sheet: "Sheet") -> Iterator[None]:
    """The warnings and the errors of this block name the sheet's lines."""
    try:
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always", JaxpckWarning)
            yield
    except ValueError as error:
        if (message := with_lines(str(error), sheet)) == str(error):
            raise
        raise ValueError(message) from None
    finally:
        for each in seen:
            if each.category is JaxpckWarning:
                warn(with_lines(str(each.message), sheet))
            else:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
