"""Atomic writing: an output file appears whole or not at all.

A file is written to a *scratch* path in a hidden folder, checked, and then renamed. *Sidecars* are
the files that a GIS keeps beside it, such as overviews, which would be stale afterwards.
"""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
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


# How a file of each format begins, and how it ends if it is whole.
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), b""
_MARKS = {
    ".tif": _TIFF_MARKS,
    ".tiff": _TIFF_MARKS,
    ".nc": ((b"\x89HDF", b"CDF"), b""),
    ".gpkg": ((b"SQLite format 3",), b""),
    ".parquet": ((b"PAR1",), b"PAR1"),
    ".geojson": ((b"{",), b"}"),
    ".png": ((b"\x89PNG",), b"IEND\xaeB`\x82"),
    ".pdf": ((b"%PDF",), b"%%EOF"),
    ".svg": ((b"<",), b"</svg>"),
    ".html": ((b"<",), b"</html>"),
}
_NO_ROOM = errno.ENOSPC, errno.EFBIG, errno.EDQUOT, errno.EIO


def check_output(path: Path) -> None:
    """Refuse an output path before any work is done, if no trial file can be written beside it."""
    with _scratch_for(path) as scratch:
        scratch.write_bytes(b"\0")


def incomplete(path: Path, cause: object = "") -> OSError:
    """The error for a file that a library failed to write whole."""
    said = "it could not be written whole, and the disk may be full" + f" ({cause})" * bool(cause)
    return OSError(errno.EIO, said, str(path))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which is renamed over `path` only if the block writes a whole file.

    The old file's sidecars are removed, and GDAL's `.aux.xml` for the new file is moved with it.
    """
    with replacing_all([path]) as scratch:
        yield scratch[path]


@contextmanager
def replacing_all(paths: Sequence[Path]) -> Iterator[dict[Path, Path]]:
    """Yield a scratch path for each of `paths`.

    No file is replaced unless all are written whole.
    """
    with ExitStack() as stack:
        scratch = {path: stack.enter_context(_scratch_for(path)) for path in paths}
        yield scratch
        for path in paths:
            _require_whole(scratch[path], flushed=path.exists())
        for path in paths:
            _put_in_place(scratch[path], path)


@contextmanager
def _scratch_for(path: Path) -> Iterator[Path]:
    """Yield a path of the same name in a hidden folder beside `path`. Errors name `path` itself."""
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot write {path}: it is not an ordinary file")
    if not (parent := path.resolve().parent).is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
    try:
        folder = tempfile.TemporaryDirectory(dir=parent, prefix=".jaxpck-")
    except OSError as error:
        said = f"its folder cannot be written to ({error.strerror})"
        raise OSError(error.errno, said, str(path)) from None
    with folder:
        try:
            yield Path(folder.name) / path.name
        except OSError as error:
            unnamed = error.filename is None and error.errno in _NO_ROOM
            if unnamed or str(error.filename).startswith(folder.name):
                error.filename = str(path)
            raise


def _require_whole(scratch: Path, flushed: bool) -> None:
    """Refuse a file that is cut short, or of another format than its name says.

    Args:
        flushed: whether to wait until it is on the disk, which may only then prove to be full.
    """
    starts, end = _MARKS.get(scratch.suffix.lower(), ((b"",), b""))
    with scratch.open("r+b") as file:
        head = file.read(32)
        file.seek(max(scratch.stat().st_size - 32, 0))
        tail = file.read().rstrip()
        if flushed:
            os.fsync(file.fileno())
    if not (head.startswith(starts) and tail.endswith(end)):
        raise OSError(
            errno.EIO, f"what was written is no whole {scratch.suffix} file", str(scratch)
        )


def _put_in_place(scratch: Path, path: Path) -> None:
    """Rename `scratch` over `path`, keeping the old permissions and replacing the sidecars."""
    target, folder = path.resolve(), scratch.parent
    if target.exists():
        shutil.copymode(target, scratch)
    names = {path.parent.resolve() / path.name, target}  # a link has sidecars of its own
    stale = {sidecar for name in names for sidecar in _sidecars(name)}
    moves = [(old, folder / f"old-{i}") for i, old in enumerate(stale)]
    if os.path.exists(about := f"{scratch}{_ABOUT}"):
        for i, name in enumerate(names):
            shutil.copy(about, copy := folder / f"new-{i}")
            moves.append((copy, Path(f"{name}{_ABOUT}")))
    _move_then_replace(moves, scratch, target)


def _sidecars(path: Path) -> list[Path]:
    """The sidecar files that exist beside `path`."""
    patterns = _SIDECARS.get(path.suffix.lower(), [])
    found = [path.with_name(each.format(name=path.name, stem=path.stem)) for each in patterns]
    # Overviews in Erdas's format share their name with other programs' files, so look inside.
    if patterns is _TIFF and (erdas := path.with_suffix(".aux")).is_file():
        with erdas.open("rb") as file:
            head = file.read(2**20)
        found += [erdas] * (head.startswith(b"EHFA_HEADER_TAG") and os.fsencode(path.name) in head)
    return [sidecar for sidecar in found if os.path.isfile(sidecar)]


def _move_then_replace(moves: list[tuple[Path, Path]], scratch: Path, target: Path) -> None:
    """Make the `(source, destination)` moves, then replace `target`; undo them if that fails."""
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
