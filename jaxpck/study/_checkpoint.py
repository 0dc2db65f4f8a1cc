"""A study's finished replicates on disk.

Format 1 is a folder. `study.json` holds the format, the seed, and the name, shape and
type of each array. Each `from-<first replicate>.npz` holds a run of replicates, one
array a name in that order. Files are only ever added, each by a rename.
"""

import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import replacing

FORMAT = 1


class Checkpoint:
    """The folder that keeps one study's finished replicates.

    `about` holds the study's seed and the description of its arrays, which a stored study must
    match.
    """

    def __init__(self, folder: Path, about: dict[str, Any]) -> None:
        self.folder, self.about = folder, {"format": FORMAT, **about}

    def read(self) -> Iterator[list[np.ndarray]]:
        """Yield the stored runs of replicates, from replicate 0 up to the first gap."""
        index = self.folder / "study.json"
        if not index.exists():
            if self.folder.exists() and (self.folder.is_file() or any(self.folder.glob("[!.]*"))):
                raise ValueError(f"{self.folder} is not a checkpoint: give a new or empty folder")
            return
        try:
            self._require_same(json.loads(index.read_text()))
            done = 0
            while (path := self._part(done)).exists():
                with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                    arrays = [stored[f"arr_{i}"] for i in range(len(self.about["arrays"]))]
                done += len(arrays[0])
                yield arrays
        except (json.JSONDecodeError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"the checkpoint {self.folder} is damaged: {error!r}") from None

    def write(self, start: int, arrays: list[np.ndarray]) -> None:
        """Store a run of replicates, the first of which has the number `start`."""
        self.folder.mkdir(parents=True, exist_ok=True)
        if not (index := self.folder / "study.json").exists():
            with replacing(index) as scratch:
                scratch.write_text(json.dumps(self.about, indent=1) + "\n")
        with replacing(self._part(start)) as scratch:
            np.savez(scratch, *arrays)

    def _part(self, start: int) -> Path:
        return self.folder / f"from-{start:010d}.npz"

    def _require_same(self, stored: dict[str, Any]) -> None:
        if stored["format"] > FORMAT:
            raise ValueError(
                f"the checkpoint {self.folder} has format {stored['format']}: upgrade jaxpck"
            )
        for field in ("seed", "arrays"):
            if stored[field] != self.about[field]:
                raise ValueError(
                    f"the checkpoint {self.folder} belongs to another study, with {field} "
                    f"{stored[field]} and not {self.about[field]}: give another folder"
                )
