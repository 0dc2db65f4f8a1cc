"""Entry checks whose errors name the argument, the rows and the values."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._wording import Argument, Message
from .arrays import as_numbers, is_concrete
from .messages import refuse_rows


def as_coordinates(name: str, value: object, dimensions: int | None = None) -> Any:
    """`value` as finite `(n, d)` coordinates. A vector is read as points on a line.

    `d` must equal `dimensions` if that is given, and otherwise be 1, 2 or 3.
    """
    coords = as_numbers(name, value)
    if coords.ndim == 1 and dimensions in (None, 1):
        coords = coords[:, None]
    allowed = (1, 2, 3) if dimensions is None else (dimensions,)
    if coords.ndim != 2 or coords.shape[1] not in allowed:
        expected = "(n, d) with d = 1, 2 or 3" if dimensions is None else f"(m, {dimensions})"
        raise ValueError(
            f"{name} must have shape {expected}, one row a point, got {coords.shape}."
            + _shape_hint(coords.shape, allowed)
        )
    if is_concrete(coords) and not np.isfinite(coords).all():
        axes = "xyz"[: coords.shape[1]]
        refuse_rows(~np.isfinite(coords), coords, name, axes, "must be finite")
    return coords


def _shape_hint(shape: tuple[int, ...], allowed: tuple[int, ...]) -> str:
    if len(shape) > 2:
        return " For meshgrid arrays pass np.column_stack([x.ravel(), y.ravel()]), or a Grid."
    if len(shape) == 2 and shape[0] in allowed:
        return " They look transposed."
    return ""


def _broken_rule(name: str, rule: str, value: object) -> Message:
    """The message for an argument whose value breaks a rule."""
    subject = name if isinstance(name, Message) else Argument(name)
    return Message("{} must {}, got {!r}", subject, rule, value)


def as_positive(name: str, value: object) -> Any:
    """`value` as a scalar array. If it is concrete, it must be finite and above 0."""
    number = as_numbers(name, value)
    if number.ndim or (is_concrete(number) and not 0 < number < np.inf):
        raise ValueError(_broken_rule(name, "be one finite number above 0", value))
    return number


def as_level(value: object, name: str = "level") -> Any:
    """`value` as one probability strictly between 0 and 1, such as an interval's coverage."""
    level = as_numbers(name, value)
    if level.ndim or (is_concrete(level) and not 0 < level < 1):
        raise ValueError(_broken_rule(name, "be one number between 0 and 1, such as 0.95", value))
    return level


def as_count(name: str, value: object, least: int = 1, most: float = np.inf) -> int:
    """`value` as an `int`, which must be a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(_broken_rule(name, f"be a whole number of at least {least}", value))
    if int(value) > most:
        raise ValueError(_broken_rule(name, f"be at most {most:,}", value))
    return int(value)


def as_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """`value` itself, which must be one of the words in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(_broken_rule(name, f"be one of {list(choices)}", value))
    return value


def as_names(names: Sequence[str] | str | None, p: int) -> tuple[str, ...]:
    """One distinct name for each variable; "z0", "z1", ... by default."""
    if names is None:
        return tuple(f"z{a}" for a in range(p))
    result = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(result) != p or len(set(result)) != p:
        raise ValueError(f"names must be {p} distinct names, one a variable, got {names!r}")
    return result


def variable_index(variable: int | str, names: tuple[str, ...]) -> int:
    """The position of a variable given by index or by name."""
    if isinstance(variable, str) and variable in names:
        return names.index(variable)
    if isinstance(variable, numbers.Integral) and -len(names) <= int(variable) < len(names):
        return int(variable) % len(names)
    raise ValueError(
        f"variable must be one of {list(names)} or an index below {len(names)}, got {variable!r}"
    )


def require_type(name: str, value: object, kind: type | tuple[type, ...], description: str) -> None:
    """Refuse an argument of the wrong type, which is most often two arguments swapped."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {description}, got {type(value).__name__}")


def require_semidefinite(name: str, matrices: np.ndarray, tolerance: float = 1e-6) -> None:
    """Refuse `(k, p, p)` matrices unless each is symmetric and positive semi-definite.

    Each variable is first scaled by its largest standard deviation, so units do not matter.
    """
    if not np.isfinite(matrices).all():
        raise ValueError(f"{name} must be finite")
    spread = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)).max(axis=0))
    spread = np.where(spread > 0, spread, 1.0)
    scaled = matrices / np.outer(spread, spread)
    faults = {
        "symmetric": np.abs(scaled - scaled.swapaxes(1, 2)).max(axis=(1, 2)),
        "positive semi-definite (variances at least 0, correlations within -1 and 1)": (
            -np.linalg.eigvalsh(scaled)[:, 0]
        ),
    }
    for rule, fault in faults.items():
        if fault.max() > tolerance:
            worst = int(fault.argmax())
            raise ValueError(f"{name}[{worst}] must be {rule}, got {matrices[worst].tolist()}")
