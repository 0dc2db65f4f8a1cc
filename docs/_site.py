"""MkDocs hooks: the README as the first page, a page of docstrings, linked files, and equations."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files, InclusionLevel

import jaxpck

ROOT = Path(__file__).parents[1]


def _docstrings() -> str:
    inner = {name: getattr(getattr(jaxpck, name), "__all__", None) for name in jaxpck.__all__}
    modules = {f"jaxpck.{name}": names for name, names in inner.items() if names}
    modules = {"jaxpck": [name for name, names in inner.items() if not names]} | modules
    lines = ["# Docstrings"]
    for module, names in modules.items():
        lines += [f"## {module}", *(f"::: {module}.{name}" for name in names)]
    return "\n\n".join(lines)


def on_files(files: Files, config: Any) -> Files:
    """Add the generated pages, and the linked files beside `docs` at their paths from the root."""
    pages = [page.read_text() for page in (ROOT / "docs").glob("*/*.md")]
    made = {"index.md": (ROOT / "README.md").read_text(), "docstrings.md": _docstrings()}
    beside = re.findall(r"\]\(\.\./\.\./([^)#]+)", "".join(pages))
    beside += re.findall(r"\]\((?!docs/)([^)#]+)", made["index.md"])
    copied = {x: (ROOT / x).read_text() for x in beside if x != "README.md"}
    for name, text in (made | copied).items():
        listed = name in made or "/" not in name
        inclusion = InclusionLevel.INCLUDED if listed else InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, name, content=text, inclusion=inclusion))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point the links at the site, in which `docs` is the root."""
    markdown = re.sub(r"\]\((\.\./\.\./)?README\.md", r"](\1index.md", markdown)
    return markdown.replace("](../../", "](../").replace("](docs/", "](")


def on_page_content(content: str, **_: Any) -> str:
    """Typeset the equations as MathML, which a browser shows without a script or a network."""

    def typeset(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        return convert(html.unescape(found[2]), display=display)

    pattern = r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>'
    return re.sub(pattern, typeset, content, flags=re.S)
