"""`metrics.jsonl` and TensorBoard events."""

import os
from collections.abc import Mapping
from typing import Any

from tensorboardX import SummaryWriter

from sejax import console, files
from sejax.training.run_folder import METRICS, RunFolder


class Logs:
    """Opens a run's logs at `step`, dropping what a lost process logged beyond its checkpoint."""

    def __init__(self, run: RunFolder, step: int) -> None:
        self._path = run.path / METRICS
        self._lines = [console.to_json(r) + "\n" for r in run.metrics() if r["step"] <= step]
        files.write_text(self._path, "".join(self._lines))
        self._events = SummaryWriter(os.fspath(run.path), purge_step=step + 1 if step else None)

    def write(self, record: Mapping[str, Any]) -> None:
        line = console.to_json(record) + "\n"
        if files.is_remote(self._path):  # Buckets cannot append.
            self._lines.append(line)
            files.write_text(self._path, "".join(self._lines))
        else:
            with open(self._path, "a", encoding="utf-8") as file:
                file.write(line)
        for name, value in record.items():
            if name not in ("step", "time"):
                self._events.add_scalar(name.replace("@", "_at_"), value, record["step"])
        self._events.flush()

    def close(self) -> None:
        self._events.close()
