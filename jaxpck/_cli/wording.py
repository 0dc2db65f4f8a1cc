"""The library's messages in the terms of the command line: flags, file lines and no WKT."""

import re
import sys
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from .._io.sheets.lines import reworded, with_lines

if TYPE_CHECKING:
    from .._io.reading.table import Table
    from .._io.sheets.sheet import Sheet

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
    r"predict for a Support of those blocks": "give the blocks as polygons to --at",
    r"choose one of its own trends": "it has trends of its own",
    r"lognormal\.fit with family=\"(\w+)\"": r"--method lognormal --family \1",
    r"sum finer cells with total": "sum finer cells with --zones",
    r"a prediction on a Grid, or at the centres": "the centres",
    r"\bdrift=": "covariates=",
    r"\bdrift terms\b": "covariates",
}
_WKT = re.compile(r"\b(?:[A-Z]+CRS|[A-Z]+_?CS)\[")
_ARGUMENT = re.compile(
    r"(?<![\w/.\\-])([a-z][a-z_]*[a-z])(?![\w/\\-]|\.\w)(=(?:\w+(?:\.\d+)?)?)?(?=( must\b)?)"
)


class Messages:
    """What a run has warned of, and what it needs to say things in the user's terms."""

    def __init__(self, flags: Mapping[str, object]) -> None:
        self.warnings: list[str] = []
        self._flags = flags
        self._sheet: Sheet | None = None

    def cite(self, table: "Table") -> None:
        """From here on, the library's rows are the lines of this table's file."""
        from .._io.reading.table import source_of

        self._sheet = source_of(table).sites.tables.base

    def show(self, kind: str, message: object) -> None:
        """Print an "error" or a "warning"."""
        text = restate(str(message), self._flags, self._sheet, bool(self._flags.get("at")))
        if text in self.warnings:  # as from each of several maps
            return
        self.warnings += [text] * (kind == "warning")
        print(f"jaxpck: {kind}: {text}", file=sys.stderr)


def restate(
    message: str, arguments: Collection[str], sheet: "Sheet | None" = None, others: bool = False
) -> str:
    """A message for a command that has flags for these `arguments`; the rest is `with_lines`."""

    def with_flags(text: str) -> str:
        for pattern, wording in _PHRASES.items():
            text = re.sub(pattern, wording, text)
        return _ARGUMENT.sub(lambda found: _flag(found, arguments), text)

    message = re.sub(r"\b(decimal|encoding)='([^']*)'", r"--\1 \2", without_wkt(message))
    return with_lines(reworded(message, with_flags), sheet, others)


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
