"""Translation of a formula as R users write it into the Python that formulaic parses."""

import ast
import keyword
import re
from collections.abc import Iterator

from ..._wording import Either, Message

_TOKEN = re.compile(
    r"""'[^']*'|"[^"]*"|`[^`]*`"""  # text, and a name in backticks
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?(?!\w)"
    r"|\w+::|\w+(?:\.\w+)*"
    r"|%in%|%/%|%%|\*\*|[=!<>]=|&&|\|\||\s+|."
)
_RENAMED = {
    **dict.fromkeys(("factor", "as.factor", "as.character"), "C"),
    **dict.fromkeys(("as.numeric", "as.double"), "as_numeric"),
    "as.integer": "as_integer",
    "is.na": "np.isnan",
}
_IN_CODE = {"TRUE": "True", "FALSE": "False", "^": "**"}
# R's operators that bind more tightly than a product, tightest first, and what they become.
_TIGHT = [{":": "seq({}, {})"}, {"%%": "({} % {})", "%/%": "({} // {})", "%in%": "({} in {})"}]
_PYTHONS_OWN = {"and", "or", "not", "in", "is", "if", "else", "for", "None", "True", "False"}
_LOGICAL = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_MODULES = "np", "contr"
_ACCESSORS = "str", "cat", "dt"  # of a pandas column, when more follows them
_ATTRIBUTES = "values", "array", "iloc", "shape", "dtype", "T"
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
    for tokens, is_code in _pieces([x for x in _TOKEN.findall(text) if not x.endswith("::")]):
        if is_code:
            pieces.append(_code(tokens))
        elif tokens[0] in ("|", "||"):
            raise ValueError("there are no random effects such as (1 | group): write C(group)")
        elif tokens[0] in ("<", ">", "<=", ">=", "==", "!="):
            raise ValueError("a comparison stands in I(), as in I(depth > 100)")
        elif tokens[0] == ".":
            raise ValueError("a dot does not stand for the other columns here: name each")
        else:
            pieces.append(tokens[0])
    return "".join(pieces)


def idle_power(text: str) -> str | None:
    """The first power outside a call, such as depth^2, which in a formula means depth alone.

    The result is None if there is none.
    """
    pieces = ["".join(tokens) for tokens, _ in _pieces(_TOKEN.findall(text)) if tokens[0].strip()]
    for base, power, exponent in zip(pieces, pieces[1:], pieces[2:], strict=False):
        if power in ("^", "**") and base != ")":
            return f"{base}{power}{exponent}"
    return None


def _pieces(tokens: list[str]) -> Iterator[tuple[list[str], bool]]:
    """Split tokens into pieces, each with a flag that says whether it is code.

    An outermost call or a pair of braces is one piece of code. Every other token is a piece of the
    formula's own algebra.
    """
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
    """The nearest token that is not white space: after `index`, or before it if `step` is -1."""
    others = tokens[index + 1 :] if step > 0 else tokens[:index][::-1]
    return next((x for x in others if x.strip()), "")


def _code(tokens: list[str]) -> str:
    """The tokens of one call, translated from R into Python."""
    words = [_word(tokens, index) for index in range(len(tokens))]
    if len(words) > 1 and words[0][0].isalpha() and not words[1].strip():
        del words[1]  # R allows a space between a function and its bracket
    for forms in _TIGHT:
        words = _bracketed(words, forms)
    if _has_r_logic(words):
        words = [_LOGICAL.get(x, x) for x in words]
    return "".join(words)


def _word(tokens: list[str], index: int) -> str:
    """One token of a call in Python's spelling."""
    token, before, after = tokens[index], _next(tokens, index, -1), _next(tokens, index)
    if token in _IN_CODE:
        return _IN_CODE[token]
    if re.fullmatch(r"\d+L", token):
        return token[:-1]
    name = token.strip("`")
    if keyword.iskeyword(name) and token not in _PYTHONS_OWN and after != "=":
        return f"`{name} `"  # formulaic would drop the backticks of a bare word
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


def _bracketed(words: list[str], forms: dict[str, str]) -> list[str]:
    """The words with each operator in `forms` and its two operands rewritten as one word."""
    open_brackets: list[str] = []
    for index, word in enumerate(words):
        # Within square brackets or braces a colon belongs to a slice or a dict.
        if word in forms and (word != ":" or open_brackets[-1:] in ([], ["("])):
            start, end = _operand(words, index, -1), _operand(words, index, 1)
            sides = (
                "".join(_bracketed(x, forms))
                for x in (words[start:index], words[index + 1 : end + 1])
            )
            return _bracketed(
                [*words[:start], forms[word].format(*sides), *words[end + 1 :]], forms
            )
        if word in ("(", "[", "{"):
            open_brackets.append(word)
        elif word in (")", "]", "}") and open_brackets:
            open_brackets.pop()
    return words


def _operand(words: list[str], index: int, step: int) -> int:
    """The position of the farthest word of an operator's operand, with its powers and its sign."""
    depth = 0
    while 0 <= index + step < len(words):
        word = words[index + step]
        depth += step * ((word in ("(", "[", "{")) - (word in (")", "]", "}")))
        is_sign = word in ("-", "+") and not _is_value(_next(words, index + step, -1))
        inner = _is_value(word) or word in ("(", "[", "**", ".") or not word.strip() or is_sign
        if depth < 0 or not (depth or inner):
            break
        index += step
    return index


def _is_value(word: str) -> bool:
    """Whether a word ends an operand, as a name, a number or a closing bracket does."""
    return bool(re.search(r"""[\w`'")\]]$|\d\.$""", word)) and word not in (
        "and",
        "or",
        "not",
        "in",
        "if",
        "else",
    )


def _dotted(parts: list[str], called: bool) -> str:
    """Put a dotted name such as sea.depth in backticks, and leave any pandas attribute outside."""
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
