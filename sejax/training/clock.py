"""How far a run has come, whether its length is in epochs, steps or minutes."""

import math
import time

from ml_collections import ConfigDict


class Clock:
    """`started` is when this process began the run, and `earlier` the seconds it had had before."""

    def __init__(self, config: ConfigDict, items: int, started: float, earlier: float) -> None:
        self._budget = 60 * config.minutes
        self._origin = started - earlier
        self._resumed_at = earlier / self._budget if self._budget else 0.0
        self._first_step: float | None = None
        by_epochs = math.ceil(config.epochs * items / config.batch_size)
        self.steps: int | None = None if self._budget else config.steps or by_epochs

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._origin

    def start_schedule(self) -> None:
        """Called once the step is compiled, so that compiling does not use up the warm-up."""
        self._first_step = self.seconds

    def progress(self, step: int) -> float:
        """The share of the run that is done after `step` steps."""
        if self.steps is not None:
            return step / self.steps
        if self._first_step is None:
            return self._resumed_at
        if self.seconds >= self._budget:
            return 1.0
        share = (self.seconds - self._first_step) / (self._budget - self._first_step)
        return self._resumed_at + share * (1 - self._resumed_at)
