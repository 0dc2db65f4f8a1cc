"""Covariates as standardised columns, built the same way at the sites and the targets.

A *source* is a column of the user's table. The *raw* columns are the numbers that are made from the
sources, before they are standardised. Throughout, `argument` is the name that errors give the
covariates, such as "drift".
"""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._wording import Either, Message
from ..basics.aliases import ArrayLike, Numbers
from ..basics.arrays import is_concrete, namespace, on_device
from ..basics.messages import refuse_rows
from ..basics.text import MANY_VARIABLES, tabulate
from ..runtime.programs import light
from .encoding import (
    Sources,
    as_frame,
    levels_of,
    named_column,
    raw_columns,
    refuse_fills,
    source_frame,
)
from .formula import Formula, columns_in
from .sizes import require_few_columns

if TYPE_CHECKING:
    from .expansion import Expansion


class Design(eqx.Module):
    """The coding of the user's covariates as `k` columns, of mean 0 and variance 1 at the sites.

    A data frame's text or categorical column becomes one indicator for each level but the first, in
    sorted order unless it is a pandas category. Named columns are found by their names at the
    targets, in any order. Levels match whatever their case, spacing and leading zeros, but the
    categories of a pandas category stay apart.

    Attributes:
        centre: the `(k,)` means of the raw columns at the sites.
        spread: their `(k,)` standard deviations, with 1 for a constant column.
        sources: the name and the levels of each column of a data frame; None for an array.
        names: the names of the `k` columns.
        extremes: the `(2, k)` minima and maxima of the standardised columns at the sites.
        expansion: what makes the raw columns from the sources, if there is a formula.
    """

    centre: Array
    spread: Array
    sources: Sources | None = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    extremes: Array
    expansion: "Expansion | None" = eqx.field(static=True)

    @staticmethod
    def of(argument: str, value: Any, n: int) -> "Design":
        """Learn the design from the covariates `value` at the `n` sites."""
        text = value.text if isinstance(value, Formula) else None
        value, sources, expansion = as_frame(value, n), None, None
        if hasattr(value, "iloc"):
            used = value if text is None else columns_in(text)
            sources = tuple((name, levels_of(named_column(argument, value, name))) for name in used)
        if text is None and sources:
            require_few_columns({str(c): len(x) - 1 if x else 1 for c, x in sources}, n)
        if text is not None:
            from .expansion import Expansion  # imports pandas and formulaic

            frame = source_frame(argument, value, sources)
            refuse_rows(
                frame.isna().to_numpy(),
                np.full(frame.shape, np.nan),
                argument,
                frame,
                "must be given",
            )
            expansion = Expansion(text, frame)
        raw = raw_columns(argument, value, sources, (n,), expansion)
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
            refuse_fills(argument, raw, names, np.ones(raw.shape, bool))
        xp, raw = (np, raw) if is_concrete(raw) else (jnp, jax.lax.stop_gradient(raw))
        centre, spread = raw.mean(axis=0), raw.std(axis=0)
        spread = xp.where(spread > 0, spread, 1)
        extremes = on_device((xp.stack([raw.min(axis=0), raw.max(axis=0)]) - centre) / spread)
        return Design(
            on_device(centre), on_device(spread), sources, tuple(names), extremes, expansion
        )

    @staticmethod
    def at_sites(
        argument: str, value: object, n: int, rows: tuple[Numbers, ...], names: tuple[str, ...]
    ) -> tuple["Design", Array]:
        """The design of the covariates at `n` sites, and its `(n, k)` standardised columns.

        The columns must be linearly independent on the `rows` of each of the variables `names`.
        """
        design = Design.of(argument, value, n)
        columns = design.columns(argument, value, n)
        label = Message(
            "{}", Either("drift terms" if argument == "drift" else argument, "covariates")
        )
        design.require_independent(label, columns, rows, names)
        return design, on_device(columns)

    def raw(
        self, argument: str, value: object, shape: tuple[int, ...], lenient: Collection[str] = ()
    ) -> Any:
        """The `(m, k)` columns, not yet standardised, at targets of this shape.

        A level that no site has is an error, or NaN if it is in a `lenient` column.
        """
        if value is None:
            raise ValueError(
                f"the model has the {argument} {', '.join(self.names)}: pass {argument}= for "
                "the targets"
            )
        raw = raw_columns(argument, value, self.sources, shape, self.expansion, lenient)
        if raw.shape[1] != len(self.names):
            raise ValueError(
                f"{argument} must have the {len(self.names)} columns {self.names}, got "
                f"{raw.shape[1]}"
            )
        return raw

    def standardise(self, argument: str, raw: Any) -> Numbers:
        """Centre and scale `(m, k)` raw columns as at the sites, refusing values that are missing.

        The result is in the working precision, and is a NumPy array where possible.
        """
        _require_finite(argument, raw, self.names)
        if not is_concrete(raw, self):
            return (raw - self.centre) / self.spread
        columns = (raw - np.asarray(self.centre, float)) / np.asarray(self.spread, float)
        # A few targets are too few to tell a code from a value, so the sites' spread decides.
        refuse_fills(argument, raw, self.names, np.abs(columns) > 5)
        return columns.astype(self.centre.dtype)

    def columns(self, argument: str, value: object, count: int) -> Numbers:
        """The `(count, k)` standardised columns of the covariates `value`."""
        return self.standardise(argument, self.raw(argument, value, (count,)))

    def require_independent(
        self, argument: str, columns: Numbers, rows: tuple[Numbers, ...], names: tuple[str, ...]
    ) -> None:
        """Refuse a column that is collinear with the intercept and the columns before it.

        Each of the variables `names` is checked on its own `rows`. Traced input is not checked.
        """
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
    """Convert coefficients of the standardised columns to those of the covariates as given.

    Both are `(..., p, 1 + k)`, with the intercept first.
    """
    xp = namespace(standardised)
    if design is None:
        return standardised
    slopes = standardised[..., 1:] / design.spread[..., None, :]
    shift = (slopes * design.centre[..., None, :]).sum(axis=-1, keepdims=True)
    return xp.concatenate([standardised[..., :1] - shift, slopes], axis=-1)


@light()
def mean_risk(coefficients: Array, columns: Array) -> Array:
    """The `(m, p)` log-linear trends `exp(intercept + columns @ slopes)`.

    `coefficients` is `(p, 1 + k)`, with the intercept first, for `(m, k)` standardised `columns`.
    """
    xp = namespace(columns)
    return xp.exp(coefficients[:, 0] + columns @ coefficients[:, 1:].T)


def coefficient_table(terms: tuple[str, ...], names: tuple[str, ...], values: ArrayLike) -> str:
    """A text table of `(p, terms)` values: a line for each term, or each variable if p is large."""
    if len(names) > MANY_VARIABLES:
        rows = [[name, *row] for name, row in zip(names, np.asarray(values), strict=True)]
        return tabulate([["variable", *terms], *rows])
    rows = [[term, *row] for term, row in zip(terms, np.asarray(values).T, strict=True)]
    return tabulate([["term", *names], *rows])


def _require_finite(argument: str, raw: Any, names: Sequence[str]) -> None:
    if is_concrete(raw):
        refuse_rows(~np.isfinite(raw), raw, argument, names, "must be finite")
