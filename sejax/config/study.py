"""How a study is written down: a table of cells, each some weights under some evaluation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

__all__ = ["Column", "Given", "Run", "Study"]
TRAINED_TASKS = ("finetune", "segment")  # The others leave the weights frozen.


@dataclass(frozen=True)
class Run:
    """Weights that the study pre-trains. `data` is one of its names, or several joined by +.

    With `trials`, so many runs with successive seeds are scored, and a cell shows their mean. With
    `step`, that step's checkpoint is scored, and the config must keep it.
    """

    config: str
    data: str
    overrides: Mapping[str, Any] = field(default_factory=dict)
    trials: int = 1
    step: int = 0


@dataclass(frozen=True)
class Given:
    """Weights that the user supplies, as `--weights NAME=FILE`, or that are trained `otherwise`.

    `flags` go to every evaluation of them.
    """

    name: str
    flags: Sequence[str] = ()
    otherwise: Run | None = None


Weights = Run | Given | str  # A string is a WEIGHTS argument, such as "random:resnet18".


@dataclass(frozen=True)
class Column:
    """One `sejax evaluate`. `score` is a dotted path into its JSON; fractions are shown in %.

    The task "loss" runs nothing. Its score "loss" is a Run's mean since the checkpoint before.
    """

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
