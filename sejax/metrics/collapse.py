"""Telling when embeddings have stopped carrying information, though the loss may still fall."""

import numpy as np

_LOWEST_RANK = 1.5


def effective_rank(embeddings: np.ndarray) -> float:
    """How many directions `embeddings` [n, d] use (Roy and Vetterli 2007); 0 if constant."""
    if not np.isfinite(embeddings).all():
        return 0.0
    centred = embeddings - embeddings.mean(axis=0, dtype=np.float64)
    if np.linalg.norm(centred) <= 1e-5 * np.linalg.norm(embeddings):
        return 0.0
    singular = np.linalg.svd(centred, compute_uv=False)
    shares = singular[singular > 0] / singular.sum()
    return float(np.exp(-shares @ np.log(shares)))


def has_collapsed(embeddings: np.ndarray) -> bool:
    return (
        embeddings.ndim == 2
        and min(embeddings.shape) >= 4
        and effective_rank(embeddings) < _LOWEST_RANK
    )
