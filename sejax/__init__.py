"""Self-supervised image encoders for overhead imagery and geo-tagged sound."""

import importlib
from typing import TYPE_CHECKING, Any

from sejax.errors import UserError

if TYPE_CHECKING:
    from sejax import losses
    from sejax.inference.encoder import Encoder
    from sejax.inference.loading import load
    from sejax.pretraining.pretrain import train_and_evaluate
    from sejax.weights.pytorch import load_torch

__version__ = "0.1.0"
__all__ = ["Encoder", "UserError", "load", "load_torch", "losses", "train_and_evaluate"]

# Resolved on first use, so that `sejax --help` and data workers never import JAX.
_HOMES = {
    "Encoder": "sejax.inference.encoder",
    "load": "sejax.inference.loading",
    "load_torch": "sejax.weights.pytorch",
    "train_and_evaluate": "sejax.pretraining.pretrain",
}


def __getattr__(name: str) -> Any:
    if name == "losses":
        return importlib.import_module("sejax.losses")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'sejax' has no attribute {name!r}")
