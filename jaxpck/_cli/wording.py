"""The library's messages in the terms of the command line: flags, file lines and no WKT."""

import re
from collections.abc import Collection

from .._io.sheet import Sheet

# Advice that a flag's name alone does not put right.
_PHRASES = {
    r": use pseudo=True": "",
    r"\bcross_validate\b": "jaxpck validate",
    r"Raise max_steps, use fewer structures, or use the default optimizer": "Use fewer structures",
    r"\bfewer structures": "fewer --structures",
    r"\ba Nugget\b": "a nugget",
    r"\ban error_variance": "error_variance",
    r"work in float64": "leave out --float32",
    r", add sites, or give an LMC yourself": " or add sites",
    r" Build it outside jit and vmap.*": "",
    r"jaxpck\.lognormal \(--method lognormal\)": "--method lognormal",
    r"(?:jaxpck\.lognormal\.condition|from lognormal\.fit), or ": "",
    r": variogram\(data, sample=([\d_]+), seed=0\)": " of the sites",
    r"variogram\(data, directions=\[.*?\]\)": "--anisotropic",
    r"; or set fixed_anisotropy|: raise covariance_bandwidth|, or variance=False": "",
    r"Use narrower bins": "Raise --bins",
    r"raise draws and warmup": "raise --draws and --warmup",
    r"For populations, use expected_counts": "Give populations with --exposure",
    r"only one of bandwidth, neighbors and validation": "only one of --bandwidth and --neighbors",
    r"\ba smaller bandwidth": "a smaller --bandwidth",
    r"^neighbors, unless it is a share below 1,": "neighbors",
    r"pass a Support, such as Support\.from_polygons\(shapes\)": "give --support",
    r"\bthe areas (?=\[)": "the areas of rows ",
    r"\bdrift=": "covariates=",
    r"\bdrift terms\b": "covariates",
}
# Quoted names and lists of columns are the user's own words.
_OWN = re.compile(r"""((?<!\w)'[^']*'(?!\w)|(?<!\w)"[^"]*"(?!\w)|The columns are: .*)""")
_WKT = re.compile(r"\b(?:[A-Z]+CRS|[A-Z]+_?CS)\[")
_ARGUMENT = re.compile(
    r"(?<![\w/.\\-])([a-z][a-z_]*[a-z])(?![\w/\\-]|\.\w)(=(?:\w+(?:\.\d+)?)?)?(?=( must\b)?)"
)
_ROWS = re.compile(r"(?<!sheet )(?<!table )\b(rows?) (\[[\d, ]+\]|\d+(?:, \d+)*)")


def restate(
    message: str, arguments: Collection[str], sheet: Sheet | None = None, others: bool = False
) -> str:
    """A message for a command that has flags for these `arguments`.

    Rows, which the library counts from 0, become lines of the input's `sheet`. If there are
    `others` that they could be of, such as targets, they are said to count from 0.
    """
    parts = _OWN.split(without_wkt(message))
    for index in range(0, len(parts), 2):
        text = parts[index]
        for pattern, wording in _PHRASES.items():
            text = re.sub(pattern, wording, text)
        text = _ARGUMENT.sub(lambda found: _flag(found, arguments), text)
        parts[index] = _ROWS.sub(lambda found: _lines(found, sheet, others), text)
    return "".join(parts)


def without_wkt(text: str) -> str:
    """With each definition of a CRS cut down to its name."""
    while found := _WKT.search(text):
        depth, end = 1, found.end()
        while depth and text[end : end + 1] not in ("", "\n"):  # it may have been cut short
            depth += {"[": 1, "]": -1}.get(text[end], 0)
            end += 1
        name = re.match(r'"([^"]*)"', text[found.end() :])
        known = name and name[1].lower() not in ("", "unknown", "unnamed")
        text = f"{text[: found.start()]}{name[1] if name and known else 'a custom CRS'}{text[end:]}"
    return text


def _flag(found: re.Match[str], arguments: Collection[str]) -> str:
    """A plain word is an argument only before "=", or as the subject of an opening "must"."""
    name, value, must = found.groups()
    if name not in arguments or not ("_" in name or value or (must and not found.start())):
        return found[0]
    value = (value or "=")[1:]
    return f"--{name.replace('_', '-')}" + f" {value}" * (value not in ("", "True"))


def _lines(found: re.Match[str], sheet: Sheet | None, others: bool) -> str:
    rows = list(map(int, re.findall(r"\d+", found[2])))
    has_count = found.string.startswith(", with a count", found.end())  # only the input has any
    if sheet is None or (others and not has_count) or max(rows) >= len(sheet.frame):
        return f"{found[0]} (counting from 0)"
    return (
        f"{sheet.unit}{'s' * (found[1] == 'rows')} {', '.join(map(str, sheet.frame.index[rows]))}"
    )
