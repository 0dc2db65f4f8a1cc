"""A formula's columns, as a function of one row that is learnt from the sites.

A formula is a sum of *terms*, and a term is a product of *factors*, such as `log(depth)`. Each
factor's code is run once on the sites. A part of it that summarises a column, such as
`depth.mean()`, is then replaced by its value, and each call of a function such as `ns` keeps its
own knots. What remains must treat every row alone, and a factor that does not is refused. formulaic
only multiplies the factors out into terms, and codes the categories.
"""

import math
import re
import warnings
from collections.abc import Collection

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term

from ..._wording import Message, Rows
from ..basics.labels import label_of_cell
from ..basics.messages import warn
from .formula import columns_of, explaining, parsed, syntax_tree
from .learning import Learner, compiled, evaluate, follows_rows
from .r_spelling import idle_power
from .sizes import require_few_columns

_TRIED_ALONE = 8  # rows on which a factor is tried alone, besides those with a column's extremes


def _as_table(value: object) -> pd.DataFrame:
    """A factor's value as plain columns."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return pd.DataFrame(
            {k: np.asarray(x) for k, x in value.items() if not str(k).startswith("__")}
        )
    return pd.DataFrame(np.asarray(value))


class _Factor:
    """One factor of a formula, such as `ns(log(depth), 4)`, as it was learnt from the sites.

    Attributes:
        name: the factor's text.
        columns: the names of the table's columns that it reads.
        levels: the levels that the sites have, if the factor is a category; otherwise None.
        width: about how many columns it makes.
    """

    def __init__(self, factor: Factor, sites: pd.DataFrame) -> None:
        self.name, learner, tree = factor.expr, Learner(sites), syntax_tree(factor)
        self.columns = columns_of(tree)
        self._code, self._scope = compiled(learner.learnt(tree)), learner.scope
        table = _as_table(value := self(sites))
        marked = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
        is_category = marked is Factor.Kind.CATEGORICAL or np.asarray(table).dtype.kind in "OUT"
        self.levels = table[0].dropna().unique() if is_category else None
        self.width = table.shape[1] if self.levels is None else max(len(self.levels) - 1, 1)
        self._require_row_by_row(sites, table)

    def __call__(self, rows: pd.DataFrame) -> object:
        value = evaluate(self._code, self._scope, rows)
        if not follows_rows(value, len(rows)):
            raise ValueError(f"{self.name} must have one value for each row")
        is_text = type(value) is np.ndarray and value.dtype.kind in "OUT"
        return pd.Series(value, dtype=object) if is_text else value

    def _require_row_by_row(self, sites: pd.DataFrame, expected: pd.DataFrame) -> None:
        """Refuse a factor whose value in some rows changes with the rows that come with them."""
        every = np.arange(len(sites))
        values = sites[list(self.columns)].select_dtypes("number").to_numpy()
        alone = {*every[:: len(every) // _TRIED_ALONE + 1], *values.argmin(0), *values.argmax(0)}
        for rows in (every[::-2], *([row] for row in alone)):
            try:
                found = _as_table(self(sites.iloc[rows].reset_index(drop=True))).to_numpy()
                same = _are_equal(found, expected.to_numpy()[rows])
            except (ValueError, LookupError):
                same = False
            if not same:
                raise ValueError(
                    f"{self.name} depends on the other rows, so it would change with the targets. "
                    "Use center(), scale() or cut(), or work it out first and give it as a column"
                )


def _are_equal(found: np.ndarray, expected: np.ndarray) -> bool:
    """Whether two tables agree: floats to within rounding, and anything else as text."""
    if found.shape != expected.shape:
        return False
    if "f" not in (found.dtype.kind, expected.dtype.kind) or "O" in (
        found.dtype.kind,
        expected.dtype.kind,
    ):
        return bool((found.astype(str) == expected.astype(str)).all())
    return np.allclose(found, expected, 1e-9, 1e-12, equal_nan=True)


class Expansion:
    """A formula with all that it has learnt from the sites: knots, levels, and column summaries.

    Attributes:
        text: the formula as the user wrote it.
        names: the names of the columns that it makes, without the intercept.
    """

    def __init__(self, text: str, sites: pd.DataFrame) -> None:
        self.text, terms = text, parsed(text)
        if power := idle_power(text):
            warn(f"in a formula {power} is no power, and adds nothing: write I({power})")
        factors = {x.expr: x for term in terms for x in term.factors if not _is_literal(x)}
        with explaining(text):
            self._factors = [_Factor(factor, sites) for factor in factors.values()]
        widths = {factor.name: factor.width for factor in self._factors}
        sizes = {str(x): math.prod(widths.get(f.expr, 1) for f in x.factors) for x in terms}
        require_few_columns({term: size for term, size in sizes.items() if term != "1"}, len(sites))
        looked_up = [
            Term(
                [
                    x if _is_literal(x) else Factor(x.expr, eval_method="lookup")
                    for x in term.factors
                ]
            )
            for term in terms
        ]
        with explaining(text), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)  # levels= leaves some out
            matrix = formulaic.SimpleFormula(looked_up).get_model_matrix(
                sites, context=self._values(sites), na_action="ignore"
            )
        self._spec, self.names = matrix.model_spec, tuple(map(_tidy, matrix.columns[1:]))

    def __call__(self, frame: pd.DataFrame, lenient: Collection[str] = ()) -> np.ndarray:
        """The `(m, k)` columns, with NaN in the rows that lack a value.

        A level that no site has is an error, or NaN if it comes from a `lenient` column.
        """
        rows = np.flatnonzero(frame.notna().all(axis=1))
        for factor in self._factors:
            if factor.levels is not None and len(rows):
                rows = self._of_known_level(
                    factor, frame, rows, bool(factor.columns & set(lenient))
                )
        columns = np.full((len(frame), len(self.names)), np.nan)
        if len(rows):
            usable = frame.iloc[rows].reset_index(drop=True)
            with explaining(self.text), np.errstate(all="ignore"):
                matrix = self._spec.get_model_matrix(usable, context=self._values(usable))
            columns[rows] = np.asarray(matrix, float)[:, 1:]
        return columns

    def __repr__(self) -> str:
        return f"Expansion({self.text!r})"

    def _values(self, rows: pd.DataFrame) -> dict[str, object]:
        return {factor.name: factor(rows) for factor in self._factors}

    def _of_known_level(
        self, factor: _Factor, frame: pd.DataFrame, rows: np.ndarray, lenient: bool
    ) -> np.ndarray:
        """The `rows` whose level of `factor` some site has.

        Unless `lenient`, others are refused.
        """
        with explaining(self.text):
            cells = _as_table(factor(frame.iloc[rows].reset_index(drop=True)))[0]
        unknown = ~cells.isin(factor.levels).to_numpy()
        if not lenient and (outside := cells.isna().to_numpy()).any():
            said = "some values lie outside the classes of {}: {}"
            raise ValueError(Message(said, factor.name, Rows(rows[outside])))
        if not lenient and unknown.any():
            found = Rows(rows[unknown], cells[unknown].to_numpy())
            level = label_of_cell(cells[unknown].iloc[0])
            raise ValueError(
                Message("no site has the level {} of {}: {}", level, factor.name, found)
            )
        return rows[~unknown]


def _is_literal(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def _tidy(name: str) -> str:
    """Rename one of formulaic's columns as it is named without a formula, such as year=2007."""
    name = re.sub(r"`(\w+) `", r"\1", name)
    name = re.sub(r"C\((\w+)\)\[T\.", r"\1[T.", name)
    return re.sub(r"\[T\.(.*?)(?:\.0)?\](?=:|$)", r"=\1", name)
