"""A formula's columns, as a function of one row that is learnt from the sites.

Each factor's code is run once on the sites. A part of it that summarises a column, such as
`depth.mean()`, is then replaced by its value, and each call of a function such as `ns` keeps its
own knots. What remains must treat every row alone, and a factor that does not is refused.
formulaic only multiplies the factors out into terms, and codes the categories.
"""

import ast
import builtins
import math
import numbers
import re
from collections.abc import Collection, Sequence
from copy import deepcopy
from functools import partial, reduce
from types import CodeType
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from ..._wording import Message, Rows
from ..basics.labels import label_of_cell
from ..basics.messages import warn
from .formula import Column, columns_of, explaining, parsed, syntax_tree
from .functions import formula_functions
from .r_spelling import idle_power
from .sizes import require_few_columns

_TRIED_ALONE = 8  # rows of the sites, besides those with a column's extremes


class _Learner(ast.NodeTransformer):
    """Rewrites code so that it needs nothing of the sites but what it puts in `scope`."""

    def __init__(self, sites: pd.DataFrame) -> None:
        self.sites, self.scope = sites, dict(formula_functions())

    def visit(self, node: ast.AST) -> Any:
        node = super().visit(node)  # the innermost parts come first
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript) or not columns_of(node):
            return node
        value = _evaluate(_compiled(node), self.scope, self.sites)
        return node if _follows_rows(value, len(self.sites)) else self._stored(value)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Name):
            if node.func.id not in self.scope and not hasattr(builtins, node.func.id):
                raise ValueError(
                    f"there is no function {node.func.id}(). NumPy's are written as np.tanh(x); "
                    "or work the term out first, and give it as a column"
                )
            if hasattr(self.scope.get(node.func.id), "__is_stateful_transform__"):
                node.keywords.append(ast.keyword("_state", self._stored({})))
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        function = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
        return self._call(lambda *x: reduce(function, x), *node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return self._call(np.logical_not, node.operand)
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if isinstance(node.ops[0], ast.In | ast.NotIn):
            is_in = partial(np.isin, invert=isinstance(node.ops[0], ast.NotIn))
            return self._call(is_in, node.left, node.comparators[0])
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if (
            isinstance(node.op, ast.Pow)
            and isinstance(node.left, ast.Compare)
            and isinstance(node.right, ast.Compare)
        ):
            node.op = ast.BitXor()  # between two conditions, ^ is Python's "exclusive or"
        return self.generic_visit(node)

    def _call(self, function: Any, *arguments: ast.expr) -> ast.Call:
        return ast.Call(self._stored(function), list(map(self.visit, arguments)), [])

    def _stored(self, value: object) -> ast.Name:
        self.scope[name := f"_learnt_{len(self.scope)}"] = value
        return ast.Name(name, ast.Load())


def _compiled(tree: ast.expr) -> CodeType:
    """Code in which each column is looked up in a data frame called `_rows`."""

    class Lookup(ast.NodeTransformer):
        def visit_Column(self, node: Column) -> ast.AST:
            return ast.Subscript(ast.Name("_rows", ast.Load()), ast.Constant(node.id), ast.Load())

    code = ast.fix_missing_locations(ast.Expression(Lookup().visit(deepcopy(tree))))
    return compile(code, "<formula>", "eval")


def _evaluate(code: CodeType, scope: dict[str, Any], rows: pd.DataFrame) -> Any:
    with np.errstate(all="ignore"):  # a value that is not finite is named later, with its row
        return eval(code, scope | {"_rows": rows})


def _follows_rows(value: Any, count: int) -> bool:
    """Whether a value is more than a summary: it has an entry for each row, or is no array."""
    value = getattr(value, "__wrapped__", value)
    if not isinstance(value, numbers.Number | str | np.generic | Sequence | np.ndarray | pd.Series):
        return True
    return np.asarray(value).shape[:1] == (count,)


def _as_table(value: Any) -> pd.DataFrame:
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
        levels: those that the sites have, if the factor is a category.
        width: about how many columns it makes.
    """

    def __init__(self, factor: Factor, sites: pd.DataFrame) -> None:
        self.name, learner, tree = factor.expr, _Learner(sites), syntax_tree(factor)
        self.columns = columns_of(tree)
        self._code, self._scope = _compiled(learner.visit(tree)), learner.scope
        table = _as_table(value := self(sites))
        marked = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
        is_category = marked is Factor.Kind.CATEGORICAL or np.asarray(table).dtype.kind in "OUT"
        self.levels = table[0].dropna().unique() if is_category else None
        self.width = table.shape[1] if self.levels is None else max(len(self.levels) - 1, 1)
        self._require_row_by_row(sites, table)

    def __call__(self, rows: pd.DataFrame) -> Any:
        value = _evaluate(self._code, self._scope, rows)
        if not _follows_rows(value, len(rows)):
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
    if found.shape != expected.shape:
        return False
    if "f" not in (found.dtype.kind, expected.dtype.kind) or "O" in (
        found.dtype.kind,
        expected.dtype.kind,
    ):
        return bool((found.astype(str) == expected.astype(str)).all())
    return np.allclose(found, expected, 1e-9, 1e-12, equal_nan=True)


class Expansion:
    """A formula with all that the sites taught it: knots, levels, and summaries of columns.

    Attributes:
        names: of its columns, without the intercept.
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
        with explaining(text):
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

    def _values(self, rows: pd.DataFrame) -> dict[str, Any]:
        return {factor.name: factor(rows) for factor in self._factors}

    def _of_known_level(
        self, factor: _Factor, frame: pd.DataFrame, rows: np.ndarray, lenient: bool
    ) -> np.ndarray:
        with explaining(self.text):
            cells = _as_table(factor(frame.iloc[rows].reset_index(drop=True)))[0]
        unknown = ~cells.isin(factor.levels).to_numpy()
        if not lenient and (new := unknown & cells.notna().to_numpy()).any():
            found = Rows(rows[new], cells[new].to_numpy())
            level = label_of_cell(cells[new].iloc[0])
            raise ValueError(
                Message("no site has the level {} of {}: {}", level, factor.name, found)
            )
        return rows[~unknown]


def _is_literal(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def _tidy(name: str) -> str:
    """A category's column is named as it is without a formula, such as year=2007."""
    name = re.sub(r"C\((\w+)\)\[T\.", r"\1[T.", name)
    return re.sub(r"\[T\.(.*?)(?:\.0)?\](?=:|$)", r"=\1", name)
