"""Times two functions side by side, so that a noisy machine slows both alike."""

import dataclasses
import statistics
import time
from collections.abc import Callable

ROUNDS = 11


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The seconds that each round took. A ratio above one means that ours is faster."""

    ours: list[float]
    baseline: list[float]

    @property
    def ratios(self) -> list[float]:
        return [b / a for a, b in zip(self.ours, self.baseline, strict=True)]

    @property
    def ratio(self) -> float:
        return statistics.median(self.ratios)

    def __str__(self) -> str:
        ours, baseline = (1e3 * statistics.median(t) for t in (self.ours, self.baseline))
        spread = f"{min(self.ratios):.2f}-{max(self.ratios):.2f}"
        return f"{self.ratio:.2f}x ({spread}), {ours:.0f} ms against {baseline:.0f} ms"


def seconds(f: Callable[[], object]) -> float:
    """How long one call takes. `f` must wait for its own result."""
    start = time.perf_counter()
    f()
    return time.perf_counter() - start


def compare(
    ours: Callable[[], object],
    *baselines: Callable[[], object],
    rounds: int = ROUNDS,
    warmup: int = 4,
) -> Comparison:
    """Alternates `ours` with every baseline, and compares it with the one of least median.

    The warm-up is long because the heap takes a few calls to stop growing.
    """
    functions = (ours, *baselines)
    table = [[seconds(f) for f in functions] for _ in range(warmup + rounds)]
    first, *others = (list(column) for column in zip(*table[warmup:], strict=True))
    return Comparison(first, min(others, key=statistics.median))
