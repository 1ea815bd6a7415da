"""Scaling dense features so that each group of them counts alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Scaling:
    centre: np.ndarray
    factors: np.ndarray

    @classmethod
    def fit(cls, vectors: np.ndarray, groups: Sequence[int]) -> "Scaling":
        """Each group of `vectors` [n, d] gets a total variance of 1, unless it is constant."""
        starts = np.cumsum([0, *groups[:-1]])
        variances = np.add.reduceat(vectors.var(axis=0, dtype=np.float64), starts)
        factors = np.repeat(np.maximum(variances, 1e-6) ** -0.5, groups)
        return cls(vectors.mean(axis=0, dtype=np.float64).astype("f4"), factors.astype("f4"))

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        return (vectors - self.centre) * self.factors
