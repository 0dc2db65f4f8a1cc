"""The code that the manual shows, and the code that the manuals of earlier releases showed."""

import json
import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*/*.md"))]
RELEASES = [
    json.loads(path.read_text())
    for path in sorted((ROOT / "tests" / "fixtures").glob("release-*/snippets.json"))
]
PUBLIC_FILE = re.compile(
    r"(scotland|pennsylvania|loaloa|yelloweye|us_covid|meningococcal|gambia|pcod|mite|flu_weekly"
    r"|colombia)\w*\.(csv|geojson)"
)


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


def current(language):
    """The page and the code of each block in today's manual."""
    return [(page.stem, code) for page in PAGES for code in blocks(page.read_text(), language)]


def released(language):
    """The same for each earlier release, as a list of its own."""
    return [[(x["page"], x["code"]) for x in own if x["language"] == language] for own in RELEASES]


def every_block(language):
    """The page of each different block, by its code."""
    manuals = [current(language), *released(language)]
    return {code: page for manual in reversed(manuals) for page, code in manual}


def commands(code):
    """The arguments of each call of jaxpck in a block of shell code."""
    lines = (line.strip() for line in code.replace("\\\n", " ").splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxpck ")]
