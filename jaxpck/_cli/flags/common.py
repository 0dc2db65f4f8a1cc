"""Types that the modules of flags share. `--help` lists the flags in groups, one for each task."""

from argparse import ArgumentParser as Parser
from argparse import _ArgumentGroup as Group
from pathlib import Path
from typing import Any

__all__ = ["COLUMNS", "FILE", "Group", "Parser"]

COLUMNS: dict[str, Any] = {"nargs": "+", "metavar": "COLUMN"}
FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}
