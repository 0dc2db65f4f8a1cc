"""Outputs that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_ABOUT = ".aux.xml"  # GDAL's own notes; it keeps there a CRS that the format cannot hold
_RASTER = [f"{{name}}{end}{about}" for end in ("", ".ovr", ".msk") for about in ("", _ABOUT)][1:]
_RASTER += ["{name}.msk.ovr", "{name}.OVR", "{name}.MSK", "{name}.aux"]
_TIFF = [*_RASTER, "{stem}.tfw", "{stem}.TFW", "{stem}.tifw", "{stem}.tiffw"]
# Files that a GIS leaves beside one of these, and then trusts over the file itself.
_SIDECARS = {
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".nc": _RASTER,
    ".png": _RASTER,
    ".gpkg": ["{name}-wal", "{name}-shm", "{name}-journal", "{name}" + _ABOUT],
    ".csv": ["{stem}.csvt"],
}


def check_output(path: Path) -> None:
    """Refuse, before any work is done, a place that cannot take a file."""
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot write {path}: it is not an ordinary file")
    if not path.resolve().parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path beside `path`, renamed over it only if the block succeeds.

    The old file's sidecars go with it, and one that was written for the new file comes along.
    """
    check_output(path)
    target = path.resolve()
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name}.") as folder:
        scratch = Path(folder) / path.name
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        names = {path.parent.resolve() / path.name, target}  # a link has sidecars of its own
        stale = {sidecar for name in names for sidecar in _sidecars(name)}
        moves = [(old, Path(folder) / f"old-{i}") for i, old in enumerate(stale)]
        if (about := Path(f"{scratch}{_ABOUT}")).exists():
            for i, name in enumerate(names):
                shutil.copy(about, copy := Path(folder) / f"new-{i}")
                moves.append((copy, Path(f"{name}{_ABOUT}")))
        _move_then_replace(moves, scratch, target)


def _sidecars(path: Path) -> list[Path]:
    patterns = _SIDECARS.get(path.suffix.lower(), [])
    found = [path.with_name(each.format(name=path.name, stem=path.stem)) for each in patterns]
    # Overviews in Erdas's format share their name with other programs' files, so look inside.
    if patterns is _TIFF and (erdas := path.with_suffix(".aux")).is_file():
        with erdas.open("rb") as file:
            head = file.read(2**20)
        found += [erdas] * (head.startswith(b"EHFA_HEADER_TAG") and os.fsencode(path.name) in head)
    return [sidecar for sidecar in found if sidecar.is_file()]


def _move_then_replace(moves: list[tuple[Path, Path]], scratch: Path, target: Path) -> None:
    """The moves are undone unless the last step, which replaces the output, is made."""
    done = []
    try:
        for source, destination in moves:
            if source.exists():  # where case is ignored, two names are one file
                done.append((destination, source))
                shutil.move(source, destination)
        scratch.replace(target)
    finally:
        for destination, source in done[::-1] if scratch.exists() else ():
            if destination.exists():
                shutil.move(destination, source)
