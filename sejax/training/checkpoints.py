"""Orbax checkpoints of plain named arrays, so that any layout of devices can read any other's."""

import contextlib
import json
import logging
import uuid
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import orbax.checkpoint as ocp
from etils import epath
from flax import traverse_util
from jax.experimental import multihost_utils

from sejax import console, files
from sejax.errors import RunError, UserError, first_line
from sejax.methods.networks import Tree
from sejax.training.step import TrainState

FORMAT_VERSION = 1
_MODEL_PREFIXES = ("params.", "method.batch_stats.")
Arrays = dict[str, np.ndarray]

# Orbax logs every failure at length before it raises it.
logging.getLogger("absl").setLevel(logging.CRITICAL)


class Position(NamedTuple):
    """With the seed, the step fixes the random keys and the place in the data."""

    step: int = 0
    seconds: float = 0.0


def _named(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _checksum(arrays: Mapping[str, np.ndarray]) -> int:
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(np.ascontiguousarray(arrays[name]).data, total)
    return total


def _read_newest(run: epath.Path, parts: tuple[str, ...]) -> tuple[Arrays, Position, list[int]]:
    """The newest whole checkpoint, and the steps of damaged ones that are newer."""
    folder = run / "checkpoints"
    steps = sorted(int(path.name) for path in folder.iterdir() if path.name.isdigit())
    damaged: list[int] = []
    for step in reversed(steps):
        try:
            note = json.loads((folder / str(step) / "position" / "metadata").read_text())
            files.check_version(note, FORMAT_VERSION, folder / str(step))
            arrays = {}
            for part in parts:
                found = ocp.PyTreeCheckpointHandler().restore(folder / str(step) / part)
                if _checksum(found) != note["checksums"][part]:
                    raise ValueError("its checksum is wrong")
                arrays.update(found)
            return arrays, Position(step, note["seconds"]), damaged
        except UserError:
            raise
        except Exception as error:  # Orbax and TensorStore raise many kinds.
            console.warn(f"checkpoint {folder / str(step)} is damaged: {first_line(error)}")
            damaged.append(step)
    raise UserError(f"Every checkpoint in {folder} is damaged. Restore one, or start a new run.")


def read_model(run: epath.Path) -> Tree:
    """The newest `params` and `batch_stats` of each network. It writes nothing."""
    arrays, _, _ = _read_newest(run, ("model",))
    tree = traverse_util.unflatten_dict(arrays, sep=".")
    return {"params": tree["params"], "batch_stats": tree["method"]["batch_stats"]}


def restore(run: epath.Path, like: TrainState) -> tuple[TrainState, Position]:
    """The newest whole state, as host arrays. Damaged newer ones are moved out of the way."""
    arrays, position, damaged = _read_newest(run, ("model", "training"))
    if damaged:
        console.warn(f"falling back to the checkpoint of step {position.step}")
        multihost_utils.sync_global_devices("read")
        for step in damaged if jax.process_index() == 0 else []:
            aside = run / f"damaged-checkpoint-{step}-{uuid.uuid4().hex[:6]}"
            (run / "checkpoints" / str(step)).rename(aside)
        multihost_utils.sync_global_devices("moved")
    leaves = [arrays[name] for name in _named(like)]
    return jax.tree.unflatten(jax.tree.structure(like), leaves), position


class Saver:
    """Saves in the background. An older checkpoint goes only once a newer one is whole."""

    def __init__(self, run: epath.Path, keep: int) -> None:
        self._folder = run / "checkpoints"
        options = ocp.CheckpointManagerOptions(max_to_keep=keep, cleanup_tmp_directories=True)
        self._manager = ocp.CheckpointManager(self._folder, options=options)

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise RunError(
                f"Saving a checkpoint in {self._folder} failed: {first_line(error)}. "
                "Earlier ones are kept; mend the cause, and the same command resumes."
            ) from error

    def save(self, state: TrainState, position: Position) -> None:
        # Copied, because the next step reuses the state's memory.
        arrays = {name: np.array(leaf) for name, leaf in _named(state).items()}
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise diverged(position.step)
        model = {k: v for k, v in arrays.items() if k.startswith(_MODEL_PREFIXES)}
        parts = {"model": model, "training": {k: v for k, v in arrays.items() if k not in model}}
        note = {
            "format_version": FORMAT_VERSION,
            "seconds": position.seconds,
            "checksums": {name: _checksum(part) for name, part in parts.items()},
        }
        items = {name: ocp.args.PyTreeSave(part) for name, part in parts.items()}
        with self._reporting():
            arguments = ocp.args.Composite(position=ocp.args.JsonSave(note), **items)
            self._manager.save(position.step, args=arguments, force=True)

    def check(self) -> None:
        with self._reporting():
            self._manager.check_for_errors()

    def close(self) -> None:
        with self._reporting():
            self._manager.wait_until_finished()
            self._manager.check_for_errors()
            self._manager.close()


def diverged(step: int) -> RunError:
    return RunError(
        f"The loss or the weights stopped being finite by step {step}. Checkpoints from before "
        "are kept. Start a new run with a lower optimizer.learning_rate, or in float32."
    )
