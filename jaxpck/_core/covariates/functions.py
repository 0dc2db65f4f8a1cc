"""The functions that a formula may call: formulaic's, and those of R that it lacks.

A function with a `_state` learns from the sites at its first call, and keeps that for the targets.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, reduce, wraps
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from .operators import condition, level_named
from .sizes import MOST_COLUMNS


@stateful_transform
def ns(
    x: ArrayLike,
    df: int = 3,
    knots: ArrayLike | None = None,
    Boundary_knots: ArrayLike | None = None,
    _state: Any = None,
) -> dict[int, np.ndarray]:
    """The basis of a natural cubic spline, as R's `ns`. It is linear beyond its boundary knots.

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
    """`df - 1` inner knots, at evenly spaced quantiles of the values between the `ends`.

    A knot that ties put on a boundary moves an eighth of the way to the nearest other knot.
    """
    knots = np.quantile(x[(x >= ends[0]) & (x <= ends[1])], np.linspace(0, 1, df + 1)[1:-1])
    for end in ends:
        if (tied := knots == end).any():
            if tied.all():
                raise ValueError(f"most values are {end:g}, so all the knots are there: give knots")
            knots[tied] += (knots[~tied][np.abs(knots[~tied] - end).argmin()] - end) / 8
    return knots


@stateful_transform
def bs(x: ArrayLike, *args: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's B-spline basis, extrapolated beyond its boundary knots as R's `bs` is."""
    if (ends := options.pop("Boundary_knots", None)) is not None:
        options["lower_bound"], options["upper_bound"] = ends = np.sort(ends)
        if "df" in options and "knots" not in _state:  # R's knots are of the values within them
            inner = options.pop("df") - options.get("degree", 3) + 1
            options["knots"] = _quantile_knots(np.asarray(x, float), inner, ends)
        options.pop("df", None)
    if options.get("knots") is not None:
        options["knots"] = np.ravel(options["knots"]).tolist()
    return TRANSFORMS["bs"](x, *args, **({"extrapolation": "extend"} | options), _state=_state)


@stateful_transform
def cut(
    x: ArrayLike,
    breaks: ArrayLike,
    labels: Iterable[object] | None = None,
    right: bool = True,
    include_lowest: bool = False,
    _state: Any = None,
) -> pd.Series:
    """The interval that holds each value, as R's `cut`. `breaks` are the edges, or a count."""
    if "breaks" not in _state:
        _state["breaks"] = pd.cut(np.asarray(x), breaks, right, retbins=True)[1]
    values, ends = np.asarray(x, float), _state["breaks"][[0, -1]]
    if include_lowest:  # the one end that the intervals leave open
        values = np.where(values == ends[1 - right], np.nextafter(values, ends.mean()), values)
    classes = pd.cut(values, _state["breaks"], right)
    return pd.Series(classes.rename_categories(str if labels is None else list(labels)))


@stateful_transform
def relevel(x: object, ref: object, _state: Any = None) -> object:
    """A category with `ref` as its reference level, as R's `relevel`."""
    values = pd.Series(getattr(x, "__wrapped__", x))
    if "ref" not in _state:
        _state["ref"] = level_named(levels := values.unique().tolist(), ref)
        if _state["ref"] is None:
            raise ValueError(f"ref must name one of the levels {levels[:20]}, got {ref!r}")
    return TRANSFORMS["C"](values, TRANSFORMS["contr"].treatment(_state["ref"]))


def _category(x: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> object:
    """formulaic's `C`, with the levels that it names matched whatever their case and spacing."""
    if hasattr(x, "cat"):
        known = list(x.cat.categories)
        levels = levels and [level_named(known, level) or level for level in levels]
        if base := level_named(known, getattr(contrasts, "base", None)):
            contrasts = replace(contrasts, base=base)
    return TRANSFORMS["C"](x, contrasts, levels=levels, **options)


def _as_numeric(x: ArrayLike) -> np.ndarray:
    if hasattr(x, "__wrapped__"):
        raise ValueError("a factor is not turned into numbers here: write the column itself")
    return np.asarray(x, float)


def _log(x: ArrayLike, base: float | None = None) -> np.ndarray:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _bounded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a basis function, so that it refuses an absurd number of columns before building any."""

    @wraps(function)
    def checked(x: ArrayLike, *args: Any, **options: Any) -> object:
        for size in (*args[:1], *map(options.get, ("df", "degree", "breaks"))):
            if isinstance(size, int | float) and not 1 <= size <= MOST_COLUMNS:
                raise ValueError(f"a term has from 1 to {MOST_COLUMNS:,} columns, got {size:,}")
        return function(x, *args, **options)

    return checked


def _summary(function: Callable[..., Any], **fixed: Any) -> Callable[..., Any]:
    """Wrap a summary of a column to accept and ignore R's `na.rm`: no site's value is missing."""
    return lambda x, *args, na_rm=False: function(np.asarray(x), *args, **fixed)


@cache
def formula_functions() -> dict[str, object]:
    """Every function and module that a formula can name."""
    same = "sqrt", "abs", "log1p", "expm1", "sin", "cos", "tan", "floor", "sign"
    bases = {name: TRANSFORMS[name] for name in ("cc", "cr", "cs", "poly")}
    return {
        **TRANSFORMS,
        **{name: getattr(np, name) for name in same},
        **{name: _bounded(x) for name, x in (bases | {"ns": ns, "bs": bs, "cut": cut}).items()},
        "C": _category,
        "log": _log,
        "exp10": lambda x: 10.0**x,
        "ceiling": np.ceil,
        "c": lambda *values: [x for each in values for x in np.ravel(each).tolist()],
        "ifelse": lambda test, yes, no: np.where(condition(test), yes, no),
        "pmin": lambda *values: reduce(np.minimum, values),
        "pmax": lambda *values: reduce(np.maximum, values),
        "relevel": relevel,
        "as_numeric": _as_numeric,
        "as_integer": lambda x: np.trunc(_as_numeric(x)),
        "round": lambda x, digits=0: np.round(x, digits),
        "seq": lambda start, end, by=1: np.arange(start, end + by / 2, by).tolist(),
        "min": lambda *x, na_rm=False: min(np.min(each) for each in x),
        "max": lambda *x, na_rm=False: max(np.max(each) for each in x),
        "mean": _summary(np.mean),
        "median": _summary(np.median),
        "quantile": lambda x, probs=(0, 0.25, 0.5, 0.75, 1), na_rm=False: np.quantile(x, probs),
        "sd": _summary(np.std, ddof=1),
        "var": _summary(np.var, ddof=1),
        "Inf": np.inf,
    }
