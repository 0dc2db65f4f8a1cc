"""The length of a season, as a number with an optional unit such as 52w or 1y."""

import math
import re
from typing import NamedTuple

YEAR = 365.25  # days
_UNITS = {"days": 1.0, "weeks": 7.0, "months": YEAR / 12, "years": YEAR}


class Period(NamedTuple):
    """A length of time. Without a `unit` it is in that of the times, which for dates is days."""

    number: float
    unit: str | None = None

    @staticmethod
    def of(text: str) -> "Period | None":
        """The period that a text such as 52, 52w or 1year gives; None if it gives none."""
        found = re.fullmatch(
            r"\+?((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) ?([a-z]*)", text.strip().lower()
        )
        if not found or not 0 < float(found[1]) < math.inf:
            return None
        units = [name for name in _UNITS if found[2] and name.startswith(found[2])]
        return Period(float(found[1]), *units) if units or not found[2] else None

    def in_days(self, weeks_in_year: int | None = None) -> float:
        """The length in days. In a calendar with a fixed number of weeks, those make a year."""
        if self.unit == "weeks" and weeks_in_year:
            return self.number * YEAR / weeks_in_year
        return self.number * _UNITS[self.unit or "days"]

    def counted_in(self, unit: str) -> float:
        """The length in another unit. Unless either unit is days, a year has 52 weeks."""
        weeks = None if "days" in (unit, self.unit) else 52
        return self.in_days(weeks) / Period(1, unit).in_days(weeks)
