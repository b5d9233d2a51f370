"""Finished chunks on disk, so that an interrupted sweep can go on."""

import json
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxtransfer._files import atomic
from jaxtransfer.studies.chunks import Chunk
from jaxtransfer.studies.study import Study

VERSION = 1
_PRESENTATION = ("title", "panels", "tune")


class Checkpoints:
    """A folder with one file per chunk. Each file carries the study that it belongs to."""

    def __init__(self, folder: Path, study: Study) -> None:
        self._folder, self._study = folder, study

    def load(self) -> Iterator[Chunk]:
        for path in sorted(self._folder.glob("runs-*.npz")):
            try:
                with path.open("rb") as stream, np.load(stream) as file:
                    stored = dict(file)
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):
                warnings.warn(f"{path} is damaged; its runs will be computed again.", stacklevel=2)
                continue
            if stored.get("version") != VERSION:
                raise ValueError(f"{path} has format version {stored.get('version')}; upgrade jaxtransfer to resume")
            theirs, ours = (json.loads(s.json) for s in (Study(json.loads(str(stored["study"]))), self._study))
            # The order of filters, axes and metrics is that of the stored arrays, so it must match too.
            changed = [k for k in ours if k not in _PRESENTATION and json.dumps(ours[k]) != json.dumps(theirs[k])]
            if changed:
                raise ValueError(
                    f"{self._folder} holds a checkpoint of a different study (it differs in {', '.join(changed)}). "
                    "Delete that folder to start again, or choose another output folder."
                )
            yield Chunk(int(stored["first"]), stored["values"], stored["diverged"])

    def save(self, chunk: Chunk) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        with atomic(self._folder / f"runs-{chunk.first:09}.npz") as scratch:
            np.savez(scratch, version=VERSION, study=self._study.json, **chunk._asdict())

    def clear(self) -> None:
        """Remove the checkpoints, half-written ones included, and nothing else."""
        for pattern in ("runs-*.npz", ".runs-*.partial.npz"):
            for path in self._folder.glob(pattern):
                path.unlink()
        if self._folder.is_dir() and not any(self._folder.iterdir()):
            self._folder.rmdir()
