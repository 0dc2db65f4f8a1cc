"""Censored counts as publishers write them, such as <10, 1-9 or 10+."""

import math
import re
from typing import NamedTuple

_NUMBER = r"(\d{1,3}(?:[,. \u00a0]\d{3})+|\d+)"
# Each form, with what is added to its number for the lower and for the upper bound. None stands
# for a side that the form leaves open.
_ONE_SIDED = {
    rf"(?:<|less than|fewer than|under|below)\s*{_NUMBER}": (None, -1),
    rf"(?:<=|=<|\u2264|at most|up to)\s*{_NUMBER}": (None, 0),
    rf"{_NUMBER}\s*or (?:less|fewer)": (None, 0),
    rf"(?:>|more than|over|above)\s*{_NUMBER}": (1, None),
    rf"(?:>=|=>|\u2265|at least)\s*{_NUMBER}": (0, None),
    rf"{_NUMBER}\s*(?:\+|or more)": (0, None),
}
_TWO_SIDED = rf"{_NUMBER}\s*(?:[-\u2013\u2014]|to)\s*{_NUMBER}"
PATTERN = "|".join([*_ONE_SIDED, _TWO_SIDED]).replace(_NUMBER, f"(?:{_NUMBER[1:]}")


class Range(NamedTuple):
    """The least and the greatest value of a count. The greatest may be infinite."""

    low: float
    high: float

    @staticmethod
    def of(text: str) -> "Range | None":
        """Parse a text such as <10 or 1-9; None if it is no range, or one that holds no count."""
        text = text.strip().lower()
        if found := re.fullmatch(_TWO_SIDED, text):
            low, high = map(_whole, found.groups())
            return Range(low, high) if low <= high else None
        for form, (below, above) in _ONE_SIDED.items():
            if found := re.fullmatch(form, text):
                low = 0 if below is None else _whole(found[1]) + below
                high = math.inf if above is None else _whole(found[1]) + above
                return Range(low, high) if low <= high else None
        return None

    def __str__(self) -> str:
        return f"{self.low:.0f}+" if math.isinf(self.high) else f"{self.low:.0f}-{self.high:.0f}"


def _whole(digits: str) -> float:
    return float(re.sub(r"\D", "", digits))
