"""Covariates as standardised columns, built the same way at the sites and the targets."""

import numbers
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._wording import Either, Message, Rows
from ..basics.arrays import as_numbers, is_concrete, namespace, on_device
from ..basics.fills import is_fill
from ..basics.labels import key_of, label_of_cell, one_spelling
from ..basics.messages import refuse_rows
from ..basics.text import tabulate
from ..rasters.raster import Raster
from ..runtime.programs import light
from .formula import Formula, columns_in
from .sizes import require_few_columns

if TYPE_CHECKING:
    from .expansion import Expansion

Levels = tuple[str, ...] | None
_SHOWN_LEVELS = 20


class Design(eqx.Module):
    """How the user's covariates become `k` columns of mean 0 and variance 1.

    A data frame's text or categorical column becomes one indicator for each level but
    the first, in sorted order unless it is a pandas category. Named columns are found by
    their names at the targets, in any order. Levels match whatever their case, spacing and leading
    zeros, but the categories of a pandas category stay apart.

    Attributes:
        sources: each column of a data frame and its levels; None for an array.
        names: of the `k` columns.
        extremes: `(2, k)` of the standardised columns at the sites.
        expansion: of a formula, which makes the columns from the sources.
    """

    centre: Array
    spread: Array
    sources: tuple[tuple[Any, Levels], ...] | None = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    extremes: Array
    expansion: "Expansion | None" = eqx.field(static=True)

    @staticmethod
    def of(argument: str, value: Any, n: int) -> "Design":
        """From the covariates at the `n` sites."""
        text = value.text if isinstance(value, Formula) else None
        value, sources, expansion = _as_frame(value, n), None, None
        if hasattr(value, "iloc"):
            used = value if text is None else columns_in(text)
            sources = tuple((name, _levels(_column(argument, value, name))) for name in used)
        if text is None and sources:
            require_few_columns({str(c): len(x) - 1 if x else 1 for c, x in sources}, n)
        if text is not None:
            from .expansion import Expansion  # imports pandas and formulaic

            frame = _source_frame(argument, value, sources)
            refuse_rows(
                frame.isna().to_numpy(),
                np.full(frame.shape, np.nan),
                argument,
                frame,
                "must be given",
            )
            expansion = Expansion(text, frame)
        raw = _raw(argument, value, sources, (n,), expansion)
        names = [f"x{j}" for j in range(raw.shape[1])]
        if sources is not None:
            names = [
                str(c) if levels is None else f"{c}={x}"
                for c, levels in sources
                for x in (levels or (0, 0))[1:]
            ]
        names = names if expansion is None else list(expansion.names)
        _require_finite(argument, raw, names)
        if is_concrete(raw):
            _refuse_fills(argument, raw, names, np.ones(raw.shape, bool))
        xp, raw = (np, raw) if is_concrete(raw) else (jnp, jax.lax.stop_gradient(raw))
        centre, spread = raw.mean(axis=0), raw.std(axis=0)
        spread = xp.where(spread > 0, spread, 1)
        extremes = on_device((xp.stack([raw.min(axis=0), raw.max(axis=0)]) - centre) / spread)
        return Design(
            on_device(centre), on_device(spread), sources, tuple(names), extremes, expansion
        )

    @staticmethod
    def at_sites(
        argument: str, value: Any, n: int, rows: tuple[Any, ...], names: tuple[str, ...]
    ) -> tuple["Design", Array]:
        """The design and its columns, which must be independent on each variable's rows."""
        design = Design.of(argument, value, n)
        columns = design.columns(argument, value, n)
        label = Message(
            "{}", Either("drift terms" if argument == "drift" else argument, "covariates")
        )
        design.require_independent(label, columns, rows, names)
        return design, on_device(columns)

    def raw(
        self, argument: str, value: Any, shape: tuple[int, ...], lenient: Collection[str] = ()
    ) -> Any:
        """The `(m, k)` columns, not yet standardised, at targets of this shape.

        A level that no site has is an error, or NaN if it is in a `lenient` column.
        """
        if value is None:
            raise ValueError(
                f"the model has the {argument} {', '.join(self.names)}: pass {argument}= for "
                "the targets"
            )
        raw = _raw(argument, value, self.sources, shape, self.expansion, lenient)
        if raw.shape[1] != len(self.names):
            raise ValueError(
                f"{argument} must have the {len(self.names)} columns {self.names}, got "
                f"{raw.shape[1]}"
            )
        return raw

    def standardise(self, argument: str, raw: Any) -> Any:
        """In the working precision; a NumPy array where possible."""
        _require_finite(argument, raw, self.names)
        if not is_concrete(raw, self):
            return (raw - self.centre) / self.spread
        columns = (raw - np.asarray(self.centre, float)) / np.asarray(self.spread, float)
        # A few targets are too few to tell a code from a value, so the sites' spread decides.
        _refuse_fills(argument, raw, self.names, np.abs(columns) > 5)
        return columns.astype(self.centre.dtype)

    def columns(self, argument: str, value: Any, count: int) -> Any:
        """The standardised columns of so many rows."""
        return self.standardise(argument, self.raw(argument, value, (count,)))

    def require_independent(
        self, argument: str, columns: Any, rows: tuple[Any, ...], names: tuple[str, ...]
    ) -> None:
        """Refuse a column that the intercept and the earlier ones already give."""
        for name, own in zip(names, rows, strict=True) if is_concrete(columns, rows) else ():
            part = np.column_stack([np.ones(len(own)), np.asarray(columns, float)[np.asarray(own)]])
            if len(part) <= part.shape[1]:
                wide = [f"{c!r} has {len(x)} levels" for c, x in self.sources or () if x]
                raise ValueError(
                    f"{name!r} has {len(part)} sites, too few for {part.shape[1]} coefficients"
                    + f" ({', '.join(wide)})" * bool(wide)
                )
            fresh = np.abs(np.diagonal(np.linalg.qr(part)[1])) / len(part) ** 0.5
            if (flat := np.flatnonzero(fresh[1:] < 3 * np.finfo(columns.dtype).eps ** 0.5)).size:
                raise ValueError(
                    Message(
                        "the {} are collinear where {!r} is observed: {!r} is constant, or follows "
                        "from the columns before it. Leave it out.",
                        argument,
                        name,
                        self.names[flat[0]],
                    )
                )


@light()
def in_user_units(standardised: Array, design: Design | None) -> Array:
    """`(..., p, 1 + k)` coefficients of the covariates, from those of the standardised columns."""
    xp = namespace(standardised)
    if design is None:
        return standardised
    slopes = standardised[..., 1:] / design.spread[..., None, :]
    shift = (slopes * design.centre[..., None, :]).sum(axis=-1, keepdims=True)
    return xp.concatenate([standardised[..., :1] - shift, slopes], axis=-1)


def coefficient_table(terms: tuple[str, ...], names: tuple[str, ...], values: Any) -> str:
    """`(p, terms)` values, one term a line."""
    rows = [[term, *row] for term, row in zip(terms, np.asarray(values).T, strict=True)]
    return tabulate([["term", *names], *rows])


def _as_frame(value: Any, count: int) -> Any:
    """A pandas data frame for anything that has named columns; other values as they are."""
    value = value.table if isinstance(value, Formula) else value
    if hasattr(value, "iloc"):
        return value.to_frame() if value.ndim == 1 else value
    names = getattr(getattr(value, "dtype", None), "names", None)
    names = names or getattr(value, "column_names", getattr(value, "columns", None))
    names = list(value) if isinstance(value, Mapping) else names
    if names is None:
        return value
    import pandas as pd

    cells = {name: value[name] for name in names}
    if stray := [name for name, x in cells.items() if isinstance(x, Raster)]:
        raise ValueError(f"give the values of the raster {stray[0]!r} here, as raster.at(data)")
    return pd.DataFrame(
        {k: _flat(x) if np.ndim(x) else np.full(count, x) for k, x in cells.items()}
    )


def _flat(cells: Any) -> Any:
    """A column without its index or its grid's shape. A pandas category stays one."""
    return (
        getattr(cells, "array", cells)
        if str(getattr(cells, "dtype", "")) == "category"
        else np.ravel(cells)
    )


def _column(argument: str, frame: Any, name: Any) -> Any:
    if name not in frame:
        raise ValueError(f"{argument} lack the column {name!r}; they have {list(frame)}")
    if frame[name].ndim > 1:
        raise ValueError(f"{argument} have several columns named {name!r}: rename or drop one")
    return frame[name]


def _levels(cells: Any) -> Levels:
    """The levels of a category, in order; None for a column of numbers."""
    if cells.dtype.kind in "biuf":
        return None
    distinct = cells.dropna().unique()
    if hasattr(cells, "cat"):
        present = map(label_of_cell, cells.cat.remove_unused_categories().cat.categories)
        levels = tuple(dict.fromkeys(present))
    elif all(isinstance(x, numbers.Number) for x in distinct):
        return None
    else:
        levels = tuple(sorted(one_spelling(cells, cells.name).dropna().unique()))
    if len(levels) < 2:
        raise ValueError(f"the category {cells.name!r} has only one level: leave it out")
    return levels


def _source_frame(argument: str, value: Any, sources: Any, lenient: Collection[str] = ()) -> Any:
    """The columns that a formula reads: numbers, and categories with the sites' levels."""
    import pandas as pd

    if not hasattr(value, "iloc"):
        raise ValueError(f"a formula takes its {argument} by name: give a data frame or a mapping")
    columns = {}
    for name, levels in sources:
        if levels is None:
            columns[name] = cells = _numbers(argument, value, name)
            _refuse_fills(argument, cells[:, None], [name], cells[:, None] < -998)
        else:
            codes = _codes(argument, value, name, levels, name in lenient)
            columns[name] = pd.Categorical.from_codes(codes, levels)
    return pd.DataFrame(columns)


def _raw(
    argument: str,
    value: Any,
    sources: Any,
    shape: tuple[int, ...],
    expansion: "Expansion | None",
    lenient: Collection[str] = (),
) -> Any:
    value = _as_frame(value, int(np.prod(shape)))
    if expansion is not None:
        value = expansion(_source_frame(argument, value, sources, lenient), lenient)
    elif sources is not None and hasattr(value, "iloc"):
        value = np.column_stack(
            [_encode(argument, value, name, levels, name in lenient) for name, levels in sources]
        )
    raw, count = as_numbers(argument, value), int(np.prod(shape))
    if raw.shape[: len(shape)] == shape and raw.ndim <= len(shape) + 1 and raw.size:
        return raw.reshape(count, -1)
    if raw.ndim in (1, 2) and len(raw) == count and raw.size:
        return raw.reshape(count, -1)
    raise ValueError(f"{argument} must have shape {shape} or {(*shape, 'k')}, got {raw.shape}")


def _encode(argument: str, frame: Any, name: Any, levels: Levels, lenient: bool) -> np.ndarray:
    """A column of numbers, or a category's indicators of each level but the first."""
    if levels is None:
        return _numbers(argument, frame, name)
    codes = _codes(argument, frame, name, levels, lenient)[:, None]
    return np.where(codes < 0, np.nan, codes == np.arange(1, len(levels)))


def _numbers(argument: str, frame: Any, name: Any) -> np.ndarray:
    column = _column(argument, frame, name)
    return as_numbers(f"{argument} {name!r}", column.where(column.notna(), np.nan))


def _codes(
    argument: str, frame: Any, name: Any, levels: tuple[str, ...], lenient: bool
) -> np.ndarray:
    """Each cell's position among the levels. An unknown one is an error, or if `lenient` -1."""
    codes, distinct = _column(argument, frame, name).factorize()
    labels = [label_of_cell(x) for x in distinct]
    exact = {level: i for i, level in enumerate(levels)}
    alike = {key_of(level): i for level, i in reversed(exact.items())}
    found = np.array([*(exact.get(x, alike.get(key_of(x), -1)) for x in labels), -1])[codes]
    if not lenient and (unknown := np.flatnonzero(found < 0)).size:
        cells = Rows(unknown, np.array([*labels, "nan"], object)[codes[unknown]])
        shown = levels if len(levels) <= _SHOWN_LEVELS else f"the sites' {len(levels)} levels"
        raise ValueError(Message("{} {!r} must be one of {}: {}", argument, name, shown, cells))
    return found


def _refuse_fills(argument: str, raw: np.ndarray, names: Any, suspect: np.ndarray) -> None:
    if suspect.any():
        fills = np.column_stack([is_fill(column) for column in raw.T]) & suspect
        refuse_rows(fills, raw, argument, names, 'must not be a fill value, which means "no data"')


def _require_finite(argument: str, raw: Any, names: Any) -> None:
    if is_concrete(raw):
        refuse_rows(~np.isfinite(raw), raw, argument, names, "must be finite")
