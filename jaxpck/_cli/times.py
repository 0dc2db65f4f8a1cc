"""The line that describes a table's times, and the length of a season in their unit."""

import re
import warnings

import numpy as np

from .. import JaxpckWarning
from .._io.periods import YEAR, Period
from .._io.reading.table import Table, source_of


def _warn(message: str) -> None:
    warnings.warn(message, JaxpckWarning, stacklevel=1)


def describe_times(table: Table) -> str:
    """One line with the format and the calendar that were chosen, and the first and last time."""
    times, reading = source_of(table).time, source_of(table).reading
    assert times is not None and reading is not None
    distinct = np.unique(times.values)
    first, last = times._replace(values=distinct[[0, -1]]).labels
    return (
        f"Times: {' with '.join(map(repr, reading.names))} read as {reading.notation.name}; "
        f"{len(distinct):,} from {first} to {last}."
    )


def season_length(period: Period, table: Table) -> float:
    """A season's period in the unit of the table's times, which is printed with it."""
    times, reading = source_of(table).time, source_of(table).reading
    assert times is not None and reading is not None
    step = float(np.median(np.diff(x))) if len(x := np.unique(times.values)) > 1 else 1.0
    name = reading.names[0]
    if times.clock == "date":
        fixed = reading.calendar is not None and reading.calendar.weekday is None
        length, unit = period.in_days(52 if fixed else None), "days"
        if period.unit is None and step >= 7 and length < YEAR / 2:
            _warn(
                f"a season of {length:g} means {length:g} days, and the times are {step:g} days "
                f"apart. For another unit write it as {length:g}w, {length:g}m or 1y"
            )
    elif period.unit is None:
        length, unit = period.number, f"units of {name!r}"
    elif named := re.search("day|week|month|year", name.casefold()):
        length = period.counted_in(unit := f"{named[0]}s")
    else:
        raise ValueError(
            f"the times in {name!r} are plain numbers, so a season cannot be in {period.unit}: "
            "give its period as a bare number, in their unit"
        )
    print(f"The season repeats every {length:g} {unit}.")
    if length < 2 * step:
        _warn(f"a season of {length:g} {unit} cannot be seen in times that are {step:g} apart")
    return length
