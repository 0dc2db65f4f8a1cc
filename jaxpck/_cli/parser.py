"""The commands, each with the groups of flags that it takes."""

import argparse
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path

from .. import __version__
from .._io.formats import FAMILY_NAMES
from .flags import data, method, results
from .flags.common import Parser

_USAGE = "%(prog)s FILE [FILE ...] --counts COLUMN [COLUMN ...] --exposure COLUMN"
_EXAMPLES = """\
examples:
  Smooth the rates of a table, with help from a related count, and check the model:
    jaxpck predict cases.csv --counts zika dengue --exposure population \\
        --method lognormal --per 100000 --out risk.csv --report risk.html

  Join a spreadsheet to boundaries, and write a map for a GIS:
    jaxpck predict cases.xlsx areas.geojson --key code --counts zika \\
        --exposure population --method lognormal --out risk.gpkg --map risk.png

  Map the risk on a grid of 2 km, with the probability that it exceeds 150 per 100,000:
    jaxpck predict cases.csv --crs EPSG:3116 --counts zika --exposure population \\
        --method lognormal --resolution 2000 --per 100000 --threshold 150 --out risk.tif
"""


class _Formatter(argparse.RawDescriptionHelpFormatter):
    """Wraps a description as usual, unless it has lines of its own, as the examples do."""

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        if "\n" in text:
            return super()._fill_text(text, width, indent)
        return textwrap.fill(
            text, width, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
        )


def build_parser() -> Parser:
    """The parser of all the commands.

    Abbreviated flags are refused, so that adding a flag never breaks a script.
    """
    parser = Parser(
        "jaxpck", description="Risk maps from counts, by Poisson cokriging.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxpck {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *adders: Callable[[Parser], None]) -> Parser:
        sub = commands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False, formatter_class=_Formatter
        )
        sub.add_argument("--float32", action="store_true", help="compute in single precision")
        for add in adders:
            add(sub)
        return sub

    kriging = data.add_data, method.add_prediction_method
    demo = command("demo", "Map sudden infant deaths in North Carolina, from bundled data.")
    _add_folder(demo, "jaxpck-demo")
    predict = command("predict", "Map the risk from tables of counts.", *kriging, results.add_map)
    predict.usage, predict.epilog = f"{_USAGE} --out FILE [options]", _EXAMPLES
    fit = command(
        "fit", "Fit a model, for predict --model.", data.add_data, method.add_fit, results.add_fit
    )
    variogram = command(
        "variogram",
        "Estimate the variograms.",
        data.add_data,
        method.add_variogram,
        results.add_variogram,
    )
    validate = command(
        "validate", "Cross-validate the target count.", *kriging, results.add_validation
    )
    bayes = command(
        "bayes",
        "Sample Bayesian models of one or two diseases by area.",
        data.add_areas,
        method.add_sampling,
        results.add_posterior,
    )
    for sub in (fit, variogram, validate, bayes):
        sub.usage = f"{_USAGE} [options]"
    study = command("study", "Run the simulation study of Payares-Garcia et al. (2023) again.")
    study.add_argument("--replicates", type=int, default=1000, metavar="N", help="default: 1000")
    study.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    _add_folder(study, "jaxpck-study")
    summary = "Run the main jobs on this machine's GPUs or CPU, against stored results."
    commands.add_parser("check", help=summary, description=summary, allow_abbrev=False)
    return parser


def predict_flags(parser: Parser) -> set[str]:
    """The names of the flags of `jaxpck predict`, with underscores."""
    return set(vars(parser.parse_args(["predict", "FILE", "--cases", "--out", "FILE"])))


def files_first(words: Sequence[str]) -> list[str]:
    """Move to the front any files that follow a flag which takes several values.

    Files may follow the names of `--family`. In `jaxpck bayes` they may follow two `--counts`, or
    one column of `--strata`.
    """
    words = list(words)
    start = stop = words.index("--family") + 1 if "--family" in words[1:] else len(words)
    while start < len(words) and words[start] in FAMILY_NAMES:
        start = stop = start + 1
    while stop < len(words) and words[start - 1] != "--family" and Path(words[stop]).is_file():
        stop += 1
    words = [*words[:1], *words[start:stop], *words[1:start], *words[stop:]]
    for flag, count in {"--counts": 2, "--strata": 1}.items() if words[:1] == ["bayes"] else ():
        start = stop = words.index(flag) + 1 + count if flag in words else len(words)
        if not any(word.startswith("-") for word in words[start - count : start]):
            while stop < len(words) and Path(words[stop]).is_file():
                stop += 1
        words = [words[0], *words[start:stop], *words[1:start], *words[stop:]]
    return words


def _add_folder(parser: Parser, default: str) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path(default), metavar="DIR", help=f"default: {default}"
    )
