"""From a WEIGHTS argument to something that embeds."""

import os

from sejax import files
from sejax.errors import UserError
from sejax.training import checkpoints
from sejax.training.run_folder import RunFolder
from sejax.weights import export, tensor_files
from sejax.weights.encoder import Encoder


def load(weights: files.PathLike) -> Encoder:
    """Loads a run folder's newest checkpoint, or an exported file."""
    run = RunFolder(weights)
    if not run.path.exists():
        raise UserError(
            f"There are no weights at {weights}. Give a run folder or an exported file."
        )
    if run.path.is_dir():
        if not run.exists:
            raise UserError(
                f"{weights} is no run folder: it has no run.json. Give a run's --workdir."
            )
        card = run.card()
        if not run.has_checkpoint:
            raise UserError(
                f"{weights} has no checkpoint yet. Let it reach checkpoint_every steps."
            )
        encoder = Encoder(card, checkpoints.read_model(run.path))
        encoder.trained_on = run.trained_on()
        return encoder
    if description := tensor_files.read_description(weights):
        return export.read_export(weights, description)
    raise UserError(f"{os.fspath(weights)} has no description beside it.")
