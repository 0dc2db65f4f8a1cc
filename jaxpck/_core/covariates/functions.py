"""The functions that a formula may call: formulaic's, and those of R that it lacks.

A function with a `_state` learns from the sites at its first call, and keeps that for the targets.
"""

from collections.abc import Callable
from functools import cache, reduce, wraps
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from .sizes import MOST_COLUMNS


@stateful_transform
def ns(
    x: ArrayLike,
    df: int = 3,
    knots: ArrayLike | None = None,
    Boundary_knots: ArrayLike | None = None,
    _state: Any = None,
) -> dict[int, np.ndarray]:
    """R's basis of a natural cubic spline, which is linear beyond its boundary knots.

    The `df - 1` inner knots are by default quantiles of all the values, repeated ones included.
    """
    x = np.asarray(x, float)
    if "spline" not in _state:
        ends = np.sort(Boundary_knots if Boundary_knots is not None else _range(x))
        inner = _quantile_knots(x, df, ends) if knots is None else np.sort(np.ravel(knots))
        sequence = np.concatenate([ends[:1].repeat(4), inner, ends[1:].repeat(4)])
        splines = BSpline(sequence, np.eye(len(inner) + 4)[:, 1:], 3)
        # The combinations of B-splines whose second derivative is 0 at both ends.
        natural = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
        _state.update(spline=BSpline(sequence, splines.c @ natural, 3), ends=ends)
    spline, inside = _state["spline"], np.clip(x, *_state["ends"])
    columns = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    return dict(enumerate(columns.T, 1))


def _range(x: np.ndarray) -> list[float]:
    if not np.isfinite(x).all() or not np.ptp(x):
        raise ValueError("the values of a spline must be finite, and not all the same")
    return [x.min(), x.max()]


def _quantile_knots(x: np.ndarray, df: int, ends: np.ndarray) -> np.ndarray:
    """Inner knots. Any that ties put on a boundary move an eighth of the way to the next."""
    knots = np.quantile(x[(x >= ends[0]) & (x <= ends[1])], np.linspace(0, 1, df + 1)[1:-1])
    for end in ends:
        if (tied := knots == end).any():
            if tied.all():
                raise ValueError(f"most values are {end:g}, so all the knots are there: give knots")
            knots[tied] += (knots[~tied][np.abs(knots[~tied] - end).argmin()] - end) / 8
    return knots


@stateful_transform
def bs(x: ArrayLike, *args: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's B-spline basis, which here goes on beyond its knots as R's does."""
    if (ends := options.pop("Boundary_knots", None)) is not None:
        options["lower_bound"], options["upper_bound"] = sorted(ends)
    return TRANSFORMS["bs"](x, *args, **({"extrapolation": "extend"} | options), _state=_state)


@stateful_transform
def cut(
    x: ArrayLike, breaks: Any, right: bool = True, include_lowest: bool = False, _state: Any = None
) -> pd.Series:
    """The class of each value among intervals: between these `breaks`, or so many equal ones."""
    if "breaks" not in _state:
        _state["breaks"] = pd.cut(np.asarray(x), breaks, right, retbins=True)[1]
    classes = pd.cut(np.asarray(x), _state["breaks"], right, include_lowest=include_lowest)
    return pd.Series(classes.rename_categories(str))


def relevel(x: Any, ref: object) -> Any:
    """A category whose other levels are compared with the level `ref`."""
    values = pd.Series(getattr(x, "__wrapped__", x))
    reference = float(str(ref)) if values.dtype.kind == "f" else str(ref)
    return TRANSFORMS["C"](values, TRANSFORMS["contr"].treatment(reference))


def _log(x: ArrayLike, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _bounded(function: Callable[..., Any]) -> Callable[..., Any]:
    """A basis that refuses an absurd number of columns before it builds them."""

    @wraps(function)
    def checked(x: Any, *args: Any, **options: Any) -> Any:
        for size in (*args[:1], *map(options.get, ("df", "degree", "breaks"))):
            if isinstance(size, int | float) and not 1 <= size <= MOST_COLUMNS:
                raise ValueError(f"a term has from 1 to {MOST_COLUMNS:,} columns, got {size:,}")
        return function(x, *args, **options)

    return checked


def _summary(function: Callable[..., Any], **fixed: Any) -> Callable[..., Any]:
    """A summary of a column that takes R's `na.rm`. The sites have no missing values to remove."""
    return lambda x, *args, na_rm=False: function(np.asarray(x), *args, **fixed)


@cache
def formula_functions() -> dict[str, Any]:
    """Every function and module that a formula can name."""
    same = "sqrt", "abs", "log1p", "expm1", "sin", "cos", "tan", "floor", "round", "sign"
    bases = {name: TRANSFORMS[name] for name in ("cc", "cr", "cs", "poly")}
    return {
        **TRANSFORMS,
        **{name: getattr(np, name) for name in same},
        **{name: _bounded(x) for name, x in (bases | {"ns": ns, "bs": bs, "cut": cut}).items()},
        "log": _log,
        "exp10": lambda x: 10.0**x,
        "ceiling": np.ceil,
        "c": lambda *values: [x for each in values for x in np.ravel(each).tolist()],
        "ifelse": np.where,
        "pmin": lambda *values: reduce(np.minimum, values),
        "pmax": lambda *values: reduce(np.maximum, values),
        "relevel": relevel,
        "as_numeric": lambda x: np.asarray(x, float),
        "as_integer": lambda x: np.trunc(np.asarray(x, float)),
        "mean": _summary(np.mean),
        "median": _summary(np.median),
        "quantile": _summary(np.quantile),
        "sd": _summary(np.std, ddof=1),
        "var": _summary(np.var, ddof=1),
        "Inf": np.inf,
    }
