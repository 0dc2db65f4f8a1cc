"""Whether the package's files are still those that this process imported."""

import os

PACKAGE = os.path.dirname(__file__)


def source_files() -> dict[str, tuple[int, int, int]]:
    """The size and the times of change of each source file, by its path."""
    found = {}
    for folder, folders, names in os.walk(PACKAGE):
        folders[:] = [name for name in folders if name != "__pycache__"]
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            status = os.stat(path)
            found[path] = status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return found


# Modules are imported on first use, so an upgrade at any later time can mix two versions.
_AT_IMPORT = source_files()


def is_unchanged() -> bool:
    """Whether no source file has been written, added or removed since `import jaxpck`."""
    try:
        return source_files() == _AT_IMPORT
    except OSError:
        return False
