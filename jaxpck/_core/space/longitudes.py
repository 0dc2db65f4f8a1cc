"""Longitudes, which name the same meridian every 360 degrees."""

import numpy as np

_WORTH_MOVING = 10  # degrees of width that a map must save to be drawn in another convention


def wrap(longitudes: np.ndarray, west: float = -180) -> np.ndarray:
    """Longitudes moved by whole turns into the range from `west` to `west + 360`.

    Any that are already in it, or at either end, are untouched.
    """
    inside = (longitudes >= west) & (longitudes <= west + 360)
    return np.where(inside, longitudes, (longitudes - west) % 360 + west)


def narrowing_turns(west: np.ndarray, east: np.ndarray) -> np.ndarray:
    """The multiple of 360 to add to each span of longitude, so that the spans' map is narrow.

    Spans on both sides of the date line then lie together, and not at the two edges of the map.
    """
    middle = (west + east) / 2
    options = [np.zeros(len(middle)), *(-360 * ((middle - edge) // 360) for edge in (-180, 0))]
    widths = [(east + turns).max() - (west + turns).min() for turns in options]
    fitting = widths[0] <= 360
    return options[np.argmin(np.subtract(widths, [_WORTH_MOVING * fitting, 1e-6, 0]))]


def together(coords: np.ndarray) -> np.ndarray:
    """`(m, 2)` points in degrees, with longitudes such as 179 and -179 made 179 and 181."""
    x, y = coords.T
    return np.column_stack([x + narrowing_turns(x, x), y])
