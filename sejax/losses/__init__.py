"""Training objectives as pure functions of arrays. All compute in float32 and return a mean.

Heidler, Jean and Tao are the first authors of the three papers whose equations they follow.
"""

from sejax.losses.contrastive import cross_modal_contrastive, info_nce, nt_xent
from sejax.losses.distances import pairwise_distances
from sejax.losses.pretext import gan_losses, jigsaw, reconstruction
from sejax.losses.triplet import batch_triplet, naive_triplet, tile2vec, tile2vec_repaired

__all__ = [
    "batch_triplet",
    "cross_modal_contrastive",
    "gan_losses",
    "info_nce",
    "jigsaw",
    "naive_triplet",
    "nt_xent",
    "pairwise_distances",
    "reconstruction",
    "tile2vec",
    "tile2vec_repaired",
]
