"""The fingerprint of all that one of a study's commands reads."""

import contextlib
import os
from collections.abc import Sequence

from sejax.data.catalogue import fingerprint
from sejax.data.catalogue.fingerprint import Fingerprint
from sejax.data.opening import open_data
from sejax.data.sources.walk import list_files
from sejax.errors import UserError

_DATA_PATH = "--config.data.path="
_DECISIVE = (os.path.join("position", "metadata"), "readout.safetensors")


class InputFingerprints:
    """Data sets are fingerprinted once, and weights afresh, since the study itself makes them."""

    def __init__(self) -> None:
        self._of_data: dict[str, object] = {}

    def of(self, command: Sequence[str]) -> str:
        found = []
        for flag, word in zip(["", *command], command, strict=False):
            path = word.partition("=")[2] if word.startswith("--") else word
            if flag == "--data" or word.startswith(_DATA_PATH):
                found.append(self._data(path))
            elif flag not in ("", "--workdir", "--config") and os.path.exists(path):
                found.append(fingerprint.of_files(_files_that_matter(path)))
        return fingerprint.of_values(found)

    def _data(self, path: str) -> object:
        if path not in self._of_data:
            self._of_data[path] = None
            with contextlib.suppress(UserError):  # The command itself will say what is wrong.
                dataset = open_data(path)
                self._of_data[path] = Fingerprint.of(dataset), dataset.column("split")
        return self._of_data[path]


def _files_that_matter(path: str) -> list[str]:
    """Of a run, its checkpoints' checksums and its readout: a report may lie beside them."""
    paths = list_files(path)[0] if os.path.isdir(path) else [path]
    is_run = os.path.join(path, "run.json") in paths
    return [name for name in paths if not is_run or name.endswith(_DECISIVE)]
