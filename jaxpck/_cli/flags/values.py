"""Converters from the text of a flag to its value, for argparse's `type=`."""

import argparse
import math

from ..._io.periods import Period


def finite(text: str) -> float:
    """A finite number."""
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number, got {text!r}")


def rank(text: str) -> int:
    """A number of factors, with 0 for a full model."""
    if text.lower() != "full" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, or full, got {text!r}")
    return int(text) if text.isdecimal() else 0


def period(text: str) -> Period:
    """The length of a season, with or without a unit."""
    if (found := Period.of(text)) is None:
        raise argparse.ArgumentTypeError(f"must be above 0, such as 52, 52w or 1y, got {text!r}")
    return found


def positive(text: str) -> float:
    """A finite number above 0."""
    if (value := finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"must be a number above 0, got {text!r}")
    return value
