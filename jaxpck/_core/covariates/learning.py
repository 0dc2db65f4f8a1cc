"""Rewriting a factor's code so that it is a function of one row, by running it on the sites."""

import ast
import builtins
import numbers
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import reduce
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from ..basics.messages import warn
from . import operators
from .formula import Column, columns_of
from .functions import formula_functions

_KEEP_LABELS = "C", "relevel", "hashed"  # functions that take a category as it is


class Learner(ast.NodeTransformer):
    """Rewrites a formula's term so that its summaries of the sites are constants in `scope`.

    Operators are replaced by those of `operators` on the way.
    """

    def __init__(self, sites: pd.DataFrame) -> None:
        self.sites, self.scope = sites, dict(formula_functions())

    def learnt(self, node: ast.expr) -> ast.expr:
        """Rewrite code, but leave a bare column as it is, so that a category stays a category."""
        return node if isinstance(node, Column) else self.visit(node)

    def visit(self, node: ast.AST) -> Any:
        """Rewrite a node, and replace it by its value at the sites if it summarises a column."""
        node = super().visit(node)  # the innermost parts come first
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript) or not columns_of(node):
            return node
        value = evaluate(compiled(node), self.scope, self.sites)
        return node if follows_rows(value, len(self.sites)) else self._stored(value)

    def visit_Column(self, node: Column) -> ast.AST:
        return self._call(operators.as_operand, node) if self._is_category(node) else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        node.value = self.learnt(node.value)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (
            isinstance(node.func, ast.Attribute)
            and node.func.attr == "isin"
            and len(node.args) == 1
        ):
            return self.visit_Compare(ast.Compare(node.func.value, [ast.In()], node.args))
        name = node.func.id if isinstance(node.func, ast.Name) else None
        if name and name not in self.scope and not hasattr(builtins, name):
            raise ValueError(
                f"there is no function {name}(), though NumPy's are there, as np.tanh()"
            )
        node.func, node.keywords = self.visit(node.func), list(map(self.visit, node.keywords))
        node.args = list(map(self.learnt if name in _KEEP_LABELS else self.visit, node.args))
        if name and hasattr(self.scope.get(name), "__is_stateful_transform__"):
            node.keywords.append(ast.keyword("_state", self._stored({})))
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        function = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
        return self._call(lambda *x: reduce(function, x), *map(self._condition, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return self._call(np.logical_not, self._condition(node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        kind = type(node.ops[0])
        if len(node.ops) > 1 or kind not in (ast.Eq, ast.NotEq, ast.In, ast.NotIn):
            return self.generic_visit(node)
        left, right = self.learnt(node.left), self.learnt(node.comparators[0])
        self._review_levels(left, right)
        function = operators.equal if kind in (ast.Eq, ast.NotEq) else operators.is_in
        found = self._call(function, left, right)
        return found if kind in (ast.Eq, ast.In) else self._call(np.logical_not, found)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        conditions = isinstance(node.left, ast.Compare) and isinstance(node.right, ast.Compare)
        if isinstance(node.op, ast.Pow) and conditions:
            node.op = ast.BitXor()  # between two conditions, ^ is Python's "exclusive or"
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left = self._call(operators.counted, node.left)
        return node

    def _review_levels(self, column: ast.expr, literal: ast.expr) -> None:
        """Warn of a comparison with a level that no site has, which is most often a slip."""
        if isinstance(column, Column) and self._is_category(column) and not columns_of(literal):
            levels = list(self.sites[column.id].cat.categories)
            for value in np.ravel(evaluate(compiled(literal), self.scope, self.sites)).tolist():
                if operators.level_named(levels, value) is None:
                    warn(f"the formula compares {column.id!r} with {value!r}, which no site has")

    def _is_category(self, column: Column) -> bool:
        return hasattr(self.sites[column.id], "cat")

    def _condition(self, node: ast.expr) -> ast.Call:
        return self._call(operators.condition, self.visit(node))

    def _call(self, function: Callable[..., object], *arguments: ast.expr) -> ast.Call:
        """The code of a call of a Python function, which is kept in `scope`."""
        return ast.Call(self._stored(function), list(arguments), [])

    def _stored(self, value: object) -> ast.Name:
        """Keep a value in `scope` under a new name, and return the code that refers to it."""
        self.scope[name := f"_learnt_{len(self.scope)}"] = value
        return ast.Name(name, ast.Load())


def compiled(tree: ast.expr) -> CodeType:
    """Compile a syntax tree, with each column looked up in a data frame called `_rows`."""

    class Lookup(ast.NodeTransformer):
        def visit_Column(self, node: Column) -> ast.AST:
            return ast.Subscript(ast.Name("_rows", ast.Load()), ast.Constant(node.id), ast.Load())

    code = ast.fix_missing_locations(ast.Expression(Lookup().visit(deepcopy(tree))))
    return compile(code, "<formula>", "eval")


def evaluate(code: CodeType, scope: dict[str, Any], rows: pd.DataFrame) -> Any:
    """The value of compiled code for some rows."""
    with np.errstate(all="ignore"):  # a value that is not finite is named later, with its row
        return eval(code, scope | {"_rows": rows})


def follows_rows(value: object, count: int) -> bool:
    """Whether a value is not a summary: it has an axis of `count` rows, or is no plain data.

    Plain data are numbers, text, sequences, arrays and pandas series.
    """
    value = getattr(value, "__wrapped__", value)
    if not isinstance(value, numbers.Number | str | np.generic | Sequence | np.ndarray | pd.Series):
        return True
    return count in np.asarray(value).shape
