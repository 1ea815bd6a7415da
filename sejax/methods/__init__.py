"""The training methods, and the pieces from which to write one of your own."""

from sejax.card import training_framing
from sejax.data.sampling.views import RandomViews
from sejax.methods.base import Batch, Method, Metrics, top1
from sejax.methods.networks import Networks
from sejax.methods.registry import method_class as method_class
from sejax.methods.registry import method_names as method_names
from sejax.models.heads import Head

__all__ = [
    "Batch",
    "Head",
    "Method",
    "Metrics",
    "Networks",
    "RandomViews",
    "top1",
    "training_framing",
]
