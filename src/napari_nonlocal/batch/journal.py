"""Records which chunks of an output are written, so that an interrupted run can resume."""

import json
from collections.abc import Sequence
from pathlib import Path

from napari_nonlocal.io.staging import JOURNAL, remove


class Journal:
    """A file with a header line (the job and the chunk shape), then a line per finished chunk.

    If the journal beside `output` is another job's, both are deleted and the work starts again.
    A resumed job keeps its chunk shape, though the number of workers may have changed.
    """

    def __init__(self, output: Path, job: str, chunk_shape: Sequence[int] = ()) -> None:
        self._path = output.with_name(JOURNAL)
        try:
            header, *lines = self._path.read_text().splitlines()
            stored = json.loads(header)
        except (OSError, ValueError):
            stored, lines = {}, []
        is_ours = stored.get("job") == job and output.exists()
        # The last line may be truncated; a complete one ends in a full stop.
        self.done = {int(line[:-1]) for line in lines if is_ours and line.endswith(".")}
        self.chunk_shape = tuple(stored["chunk_shape"] if self.done else chunk_shape)
        self._header = json.dumps({"job": job, "chunk_shape": self.chunk_shape})
        if not self.done:
            remove(self._path)
            remove(output)

    def add(self, number: int) -> None:
        with self._path.open("a") as file:
            file.write(("" if self.done else self._header) + f"\n{number}.")
        self.done.add(number)

    def discard(self) -> None:
        """Delete the journal, so that the working folder is removed when the run ends."""
        remove(self._path)
