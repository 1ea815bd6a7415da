"""How a study is written down: a table of cells, each some weights under some evaluation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

__all__ = ["Column", "Given", "Run", "Study"]


@dataclass(frozen=True)
class Run:
    """Weights that the study pre-trains. `data` is one of its names, or several joined by +."""

    config: str
    data: str
    overrides: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Given:
    """Weights that the user supplies, as `--weights NAME=FILE`."""

    name: str


Weights = Run | Given | str  # A string is a WEIGHTS argument, such as "random:resnet18".


@dataclass(frozen=True)
class Column:
    """One `sejax evaluate`. `score` is a dotted path into its JSON; fractions are shown in %."""

    task: str
    data: str
    flags: Sequence[str] = ()
    score: str = "accuracy"
    percent: bool = True


Cell = tuple[Weights, Column]


@dataclass(frozen=True)
class Study:
    """`cells[row][column]`. `data` gives each name's default path, and `published[row]` the
    paper's figures in column order. A `curve` is drawn as lines, and any other study as bars.
    """

    title: str
    data: Mapping[str, str]
    cells: Mapping[str, Mapping[str, Cell]]
    published: Mapping[str, Sequence[float | None]] = field(default_factory=dict)
    curve: bool = False

    @staticmethod
    def grid(
        rows: Mapping[str, Weights], columns: Mapping[str, Column]
    ) -> dict[str, dict[str, Cell]]:
        """Every row's weights under every column."""
        return {row: {name: (w, c) for name, c in columns.items()} for row, w in rows.items()}
