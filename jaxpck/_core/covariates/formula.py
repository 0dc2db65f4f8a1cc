"""Formulas as text: the public `Formula`, its terms, and the columns that it reads."""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._wording import Message
from .r_spelling import in_python

_CONSTANTS = "np", "contr", "Inf"


@dataclass(frozen=True, eq=False)
class Formula:
    """Terms of the mean, to give as `covariates=` or `drift=` at the sites.

    The targets then need only the plain columns. Knots, levels, means and any other summary of a
    column are those of the sites, so a target's prediction does not depend on the other targets.

    Args:
        text: such as `"ns(log(depth), 4) + factor(year) + soil * I(height^2)"`, in the spelling
            of R or of formulaic. It is run as Python.
        table: a data frame or a mapping, with the columns that it names.
    """

    text: str
    table: Any

    def __len__(self) -> int:
        return max(np.size(self.table[name]) for name in columns_in(self.text))


@contextmanager
def explaining(text: str) -> Iterator[None]:
    """Turn whatever goes wrong in a formula into an error that quotes it."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # the formula is the user's own code, which can raise anything
        cause = str(error) if isinstance(str(error), Message) else str(error).split("\n\n")[0]
        raise ValueError(Message("the formula {!r} cannot be used: {}", text, cause)) from None


def parsed(text: str) -> Any:
    """The terms of a formula, as formulaic's `SimpleFormula`."""
    import formulaic

    with explaining(text):
        found = formulaic.Formula(in_python(text))
    if not isinstance(found, formulaic.SimpleFormula):
        raise ValueError(f"a formula is the right side alone, with no response: {text!r}")
    if "1" not in map(str, found) or len(found) < 2:
        raise ValueError(f"a formula needs a term, and always has an intercept: {text!r}")
    return found


class Column(ast.Name):
    """A name in a formula's code that stands for a column. Its `id` is the column's name."""


def syntax_tree(factor: Any) -> ast.expr:
    """The code of one of formulaic's factors, with a `Column` for each column that it reads."""
    if factor.eval_method.value == "lookup":
        return Column(factor.expr, ast.Load())
    quoted: dict[str, str] = {}

    def aliased(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        quoted[alias := f"_quoted_{len(quoted)}"] = found[1]
        return alias

    tree = ast.parse(re.sub(r"""'[^']*'|"[^"]*"|`(.*?)`""", aliased, factor.expr), mode="eval")
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]

    class Marker(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.Name:
            if node in called or node.id in _CONSTANTS:
                return node
            return Column(quoted.get(node.id, node.id), node.ctx)

    return Marker().visit(tree).body


def columns_of(tree: ast.AST) -> set[str]:
    """The names of the columns that some code reads."""
    return {node.id for node in ast.walk(tree) if isinstance(node, Column)}


def _trees(text: str) -> list[ast.expr]:
    factors = [factor for term in parsed(text) for factor in term.factors]
    with explaining(text):
        return [syntax_tree(factor) for factor in factors]


def columns_in(text: str) -> list[str]:
    """The names that a formula reads, in its order. Nothing is run."""
    names = set().union(*map(columns_of, _trees(text)))
    return sorted(names, key=lambda name: (text.find(name), name))


def codes_in(text: str, compared: bool = True) -> set[str]:
    """The columns that a formula makes categories of, as in `C(land)`.

    Args:
        compared: whether to add those that it tests for a value, as in `land == 20`.
    """
    coded: list[ast.expr] = []
    for node in (node for tree in _trees(text) for node in ast.walk(tree)):
        match node:
            case ast.Call(func=ast.Name(id="C" | "relevel")):
                coded += node.args[:1]
            case ast.Call(func=ast.Attribute(attr="isin", value=column)) if compared:
                coded += [column, *node.args[:1]]
            case ast.Compare(ops=[ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()]) if compared:
                coded += [node.left, *node.comparators]
    return {node.id for node in coded if isinstance(node, Column)}
