"""Formulas as text: the public `Formula`, its terms, and the columns that it reads."""

import ast
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from keyword import iskeyword
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._wording import Message
from .r_spelling import in_python

if TYPE_CHECKING:
    import formulaic
    import pandas as pd
    from formulaic.parser.types import Factor

    from ..basics.aliases import ArrayLike

_WORK_IT_OUT = "What a formula cannot say can be worked out first, and given as a column"
_CONSTANTS = "np", "contr", "Inf"


@dataclass(frozen=True, eq=False)
class Formula:
    """A model formula for the mean, to give as `covariates=` or `drift=` at the sites.

    The targets then need only the plain columns. Knots, levels, means and any other summary of a
    column are those of the sites, so a target's prediction does not depend on the other targets.

    Args:
        text: the right side of the formula, in the spelling of R or of formulaic, such as
            `"ns(log(depth), 4) + factor(year) + soil * I(height^2)"`. It always has an intercept.
            It is run as Python.
        table: a data frame or a mapping, with the columns that the formula names and a row for each
            site.

    Examples:
        >>> terms = pck.Formula("east + I(east^2)", {"east": coords[:, 0]})
        >>> with_trend = pck.lognormal.fit(data, covariates=terms)
        >>> targets = np.array([[5.0, 5.0], [10.0, 5.0], [15.0, 5.0]])
        >>> with_trend.predict(targets, covariates={"east": targets[:, 0]}).mean.shape
        (3,)
    """

    text: str
    table: "pd.DataFrame | Mapping[str, ArrayLike] | np.ndarray"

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
        if type(error) is not ValueError:
            cause = f"{cause.rstrip('.')}. {_WORK_IT_OUT}"
        raise ValueError(Message("the formula {!r} cannot be used: {}", text, cause)) from None


def parsed(text: str) -> "formulaic.SimpleFormula":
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


def syntax_tree(factor: "Factor") -> ast.expr:
    """The code of one of formulaic's factors, with a `Column` for each column that it reads."""
    if factor.eval_method.value == "lookup":
        return Column(factor.expr, ast.Load())
    quoted: dict[str, str] = {}

    def aliased(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        quoted[alias := f"_quoted_{len(quoted)}"] = (
            found[1][:-1] if iskeyword(found[1][:-1]) else found[1]
        )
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
    """The syntax tree of each factor of a formula."""
    factors = [factor for term in parsed(text) for factor in term.factors]
    with explaining(text):
        return [syntax_tree(factor) for factor in factors]


def columns_in(text: str) -> list[str]:
    """The names that a formula reads, in its order. Nothing is run."""
    names = set().union(*map(columns_of, _trees(text)))
    return sorted(names, key=lambda name: (text.find(name), name))


class Uses(NamedTuple):
    """The columns of a formula whose numbers may be codes of classes, by how it uses them.

    Attributes:
        levelled: the columns that it makes categories of, as in `C(land)`.
        compared: the columns that it only tests for values, as in `land == 20`.
        doubtful: the columns that it makes categories of after arithmetic, as in `C(land // 10)`.
    """

    levelled: set[str]
    compared: set[str]
    doubtful: set[str]


def uses_in(text: str | None) -> Uses:
    """Find a formula's uses of its columns, without evaluating it."""
    nodes = [node for tree in (_trees(text) if text else ()) for node in ast.walk(tree)]
    levelled: list[ast.expr] = []
    compared: list[ast.expr] = []
    for node in nodes:
        match node:
            case ast.Call(func=ast.Name(id="C" | "relevel")):
                levelled += node.args[:1]
            case ast.Call(func=ast.Attribute(attr="isin", value=column)):
                compared += [column, *node.args[:1]]
            case ast.Compare(ops=[ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()]):
                compared += [node.left, *node.comparators]

    def names(some: Iterable[ast.AST]) -> set[str]:
        return {node.id for node in some if isinstance(node, Column)}

    numbers = names(node for node in nodes if node not in compared)
    divided = (part for node in levelled if isinstance(node, ast.BinOp) for part in ast.walk(node))
    return Uses(names(levelled), names(compared) - numbers, names(divided))
