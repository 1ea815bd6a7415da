"""`sejax export`."""

from typing import Annotated, Literal

from sejax.commands.calling import Result, command
from sejax.commands.parameters import Flag
from sejax.files import PathLike


@command
def export(
    weights: PathLike,
    *,
    out: Annotated[PathLike, Flag("FILE")],
    encoder: Literal["image", "audio"] = "image",
    keep_head: bool = False,
    no_readout: bool = False,
) -> Result:
    """Write an encoder as a torchvision state dict, with its preprocessing in a JSON beside it.

    Args:
        weights: A run folder, or any other weights of a network.
        out: The file to write: .safetensors or .pt.
        encoder: Which of an audiovisual run's two encoders to write.
        keep_head: Keeps the head as well, under the name fc.
        no_readout: Leaves out the readout that the fast recipe fits after training.
    """
    from sejax.inference.loading import load
    from sejax.weights.export import export

    return export(load(weights), out, encoder, keep_head, not no_readout)
