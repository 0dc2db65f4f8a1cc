"""The commands and their flags."""

import argparse
import math
from pathlib import Path
from typing import Any

from .. import __version__


def build_parser() -> argparse.ArgumentParser:
    """Abbreviated flags are refused, so that adding a flag never breaks a script."""
    parser = argparse.ArgumentParser(
        "jaxpck", description="Risk maps from counts, by Poisson cokriging.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxpck {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("--float32", action="store_true", help="compute in single precision")
        return sub

    demo = command("demo", "Map sudden infant deaths in North Carolina, from bundled data.")
    demo.add_argument(
        "--out", type=Path, default=Path("jaxpck-demo"), metavar="DIR", help="default: jaxpck-demo"
    )
    predict = command("predict", "Fit a model to a table of counts, and predict the risk.")
    _add_input(predict)
    _add_prediction(predict)
    study = command("study", "Run the simulation study of Payares-Garcia et al. (2023) again.")
    study.add_argument("--replicates", type=int, default=1000, metavar="N", help="default: 1000")
    study.add_argument("--seed", type=int, default=0, help="default: 0")
    study.add_argument(
        "--out",
        type=Path,
        default=Path("jaxpck-study"),
        metavar="DIR",
        help="default: jaxpck-study",
    )
    return parser


def _add_input(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("input")
    group.add_argument("table", type=Path, help="a CSV or TSV file, one row a site")
    columns: dict[str, Any] = {"nargs": "+", "metavar": "COLUMN"}
    group.add_argument("--coords", required=True, help="one to three coordinates", **columns)
    group.add_argument("--counts", required=True, help="the target, then related counts", **columns)
    group.add_argument(
        "--exposure", required=True, help="population or effort: one, or one a count", **columns
    )
    group.add_argument(
        "--joint", help="cases in two counts at once: one a pair, as 1-2, 1-3, 2-3", **columns
    )
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','; by default detected"
    )
    group.add_argument("--encoding", help="such as cp1250; by default detected")


def _add_prediction(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("prediction, by default at the input's own sites")
    where = group.add_mutually_exclusive_group()
    where.add_argument("--at", type=Path, metavar="FILE", help="sites, with the same --coords")
    where.add_argument("--resolution", type=_positive, metavar="SIZE", help="cell size of a grid")
    group.add_argument(
        "--neighbors",
        type=int,
        metavar="K",
        help="use the K nearest sites of each count; by default all, or 16 beyond 5,000 counts",
    )
    group.add_argument("--method", choices=["poisson"], default="poisson", help="default: poisson")
    group.add_argument(
        "--per", type=_positive, default=1.0, metavar="N", help="give rates per N of exposure"
    )
    group.add_argument("--out", type=Path, required=True, metavar="FILE", help="the result, as CSV")


def _positive(text: str) -> float:
    try:
        if 0 < (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number above 0, got {text!r}")
