"""Translation of a formula as R users write it into the Python that formulaic parses."""

import ast
import re
from collections.abc import Iterator

from ..._wording import Either, Message

_TOKEN = re.compile(
    r"""'[^']*'|"[^"]*"|`[^`]*`"""  # text, and a name in backticks
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?!\w)"
    r"|\w+(?:\.\w+)*"
    r"|%in%|%/%|%%|\*\*|[=!<>]=|&&|\|\||\s+|."
)
_RENAMED = {
    **dict.fromkeys(("factor", "as.factor", "as.character"), "C"),
    **dict.fromkeys(("as.numeric", "as.double"), "as_numeric"),
    "as.integer": "as_integer",
}
_IN_CODE = {"TRUE": "True", "FALSE": "False", "^": "**", "%%": "%", "%/%": "//", "%in%": " in "}
_LOGICAL = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_MODULES = "np", "contr"
_ACCESSORS = "str", "cat", "dt"  # of a pandas column, when more follows them
_ATTRIBUTES = "values", "array", "iloc", "shape"
_SMOOTH = "there are no penalised smooths: write a natural spline such as ns(depth, 4)"
_REFUSED = {
    "offset": Message(
        "there is no offset(): multiply {} by it, without its logarithm",
        Either("the exposure", "the column in --exposure"),
    ),
    **dict.fromkeys(("s", "te", "ti", "t2", "lo"), _SMOOTH),
    "ordered": "there is no ordered(): write C(x, contr.poly) for R's contrasts, or C(x)",
    "interaction": "there is no interaction(): write C(a):C(b)",
}


def in_python(text: str) -> str:
    """The formula with R's spellings replaced. One that is already Python comes back as it is.

    Raises:
        ValueError: for what R has and this package has not, with what to write instead.
    """
    pieces = []
    for tokens, is_code in _pieces(_TOKEN.findall(text)):
        if is_code:
            pieces.append(_code(tokens))
        elif tokens[0] in ("|", "||"):
            raise ValueError("there are no random effects such as (1 | group): write C(group)")
        elif tokens[0] == ".":
            raise ValueError("a dot does not stand for the other columns here: name each")
        else:
            pieces.append(tokens[0])
    return "".join(pieces)


def idle_power(text: str) -> str | None:
    """A term such as depth^2 outside `I()`, which in a formula means depth alone."""
    pieces = ["".join(tokens) for tokens, _ in _pieces(_TOKEN.findall(text)) if tokens[0].strip()]
    for base, power, exponent in zip(pieces, pieces[1:], pieces[2:], strict=False):
        if power in ("^", "**") and base != ")":
            return f"{base}{power}{exponent}"
    return None


def _pieces(tokens: list[str]) -> Iterator[tuple[list[str], bool]]:
    """Each outermost call, which is code, and each token of the formula's own algebra."""
    start = 0
    while start < len(tokens):
        end, depth = start + 1, int(tokens[start] == "{")
        if tokens[start][0].isalpha() and _next(tokens, start) == "(":
            end, depth = tokens.index("(", start) + 1, 1
        is_code = depth > 0
        while depth and end < len(tokens):
            depth += (tokens[end] in "([{") - (tokens[end] in ")]}")
            end += 1
        yield tokens[start:end], is_code
        start = end


def _next(tokens: list[str], index: int, step: int = 1) -> str:
    """The nearest token on one side that is not white space."""
    others = tokens[index + 1 :] if step > 0 else tokens[:index][::-1]
    return next((x for x in others if x.strip()), "")


def _code(tokens: list[str]) -> str:
    words = [_word(tokens, index) for index in range(len(tokens))]
    if len(words) > 1 and words[0][0].isalpha() and not words[1].strip():
        del words[1]  # R allows a space between a function and its bracket
    if _has_r_logic(words):
        words = [_LOGICAL.get(x, x) for x in words]
    return "".join(words)


def _word(tokens: list[str], index: int) -> str:
    """One token of a call in Python's spelling."""
    token, before, after = tokens[index], _next(tokens, index, -1), _next(tokens, index)
    if token in _IN_CODE:
        return _IN_CODE[token]
    if not (token[0].isalpha() or token[0] == "_") or before == ".":
        return token
    if after == "=":  # a keyword, such as Boundary.knots
        return token.replace(".", "_")
    if before == "=" and token in ("T", "F"):
        return str(token == "T")
    if token == "pi" and {"sin", "cos", "tan"} & set(tokens[:index]):
        return "np.pi"
    if after == "(" and token in _REFUSED:
        raise ValueError(_REFUSED[token])
    if after == "(" and token in _RENAMED:
        return _RENAMED[token]
    return _dotted(token.split("."), called=after == "(")


def _dotted(parts: list[str], called: bool) -> str:
    """A name such as sea.depth in backticks, with any method or attribute of pandas after it."""
    if parts[0] in _MODULES:
        return ".".join(parts)
    end = len(parts) - (len(parts) > 1 and (called or parts[-1] in _ATTRIBUTES))
    end = next((i for i in range(1, len(parts) - 1) if parts[i] in _ACCESSORS), end)
    column = ".".join(parts[:end])
    return ".".join([f"`{column}`" if end > 1 else column, *parts[end:]])


def _has_r_logic(words: list[str]) -> bool:
    """Whether `&`, `|` or `!` stand as in R, where they bind less tightly than a comparison."""
    if {"!", "&&", "||"} & set(words):
        return True
    try:
        tree = ast.parse("".join("_" if x[0] == "`" else x for x in words))
    except SyntaxError:
        return False
    return any(
        isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        for side in (node.left, *node.comparators)
    )
