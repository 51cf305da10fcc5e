"""A folder of results, in which nothing is overwritten."""

import itertools
import sys
from pathlib import Path


class ResultFolder:
    """Moves each file that is about to be replaced into ``previous/N``, and says so."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._claimed: set[str] = set()
        self._archive: Path | None = None

    def claim(self, name: str) -> Path:
        """The place for a new file. Claiming it again leaves what has been written since."""
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if name not in self._claimed and path.is_file():
            path.rename(self.archive(name))
        self._claimed.add(name)
        return path

    def archive(self, name: str) -> Path:
        """The place for the earlier version of a file."""
        self._archive = self._archive or self._new_archive()
        (self._archive / name).parent.mkdir(parents=True, exist_ok=True)
        return self._archive / name

    def _new_archive(self) -> Path:
        for number in itertools.count(1):
            archive = self.path / "previous" / str(number)
            try:
                archive.mkdir(parents=True)
                break
            except FileExistsError:  # from an earlier run, or from a job that runs now
                continue
        print(f"Earlier results that this run replaces are kept in {archive}", file=sys.stderr)
        return archive
