"""Margin losses on Euclidean distances (Heidler et al. 2021; Jean et al. 2019)."""

import chex
import jax.numpy as jnp
from jax import Array
from jax.nn import relu
from jax.typing import ArrayLike

from sejax.losses.distances import as_float32, norms, pairwise_distances


def batch_triplet(
    v: ArrayLike, a: ArrayLike, margin: float = 1.0, reduction: str = "mean"
) -> Array:
    """Heidler's Eq. 3 for image embeddings `v` and sound embeddings `a`, both [n, d].

    With D[i, j] = ‖a_i − v_j‖, it adds relu(D[i, i] − D[i, j] + margin) and
    relu(D[j, j] − D[i, j] + margin) over all i ≠ j. "sum" is the paper's reduction, and "mean"
    divides it by the 2n(n − 1) terms. Memory is O(n²).
    """
    if reduction not in ("mean", "sum"):
        raise ValueError(f"reduction must be 'mean' or 'sum', not {reduction!r}")
    v, a = as_float32(v, a)
    chex.assert_equal_shape([v, a])
    n = len(v)
    distances = pairwise_distances(a, v)
    matched = norms(a - v)  # Taken directly: the matrix is least accurate for close pairs.
    hinges = relu(matched[:, None] - distances + margin) + relu(matched - distances + margin)
    total = jnp.sum(jnp.where(jnp.eye(n, dtype=bool), 0.0, hinges))
    return total if reduction == "sum" else total / max(2.0 * n * (n - 1), 1.0)


def naive_triplet(v: ArrayLike, a: ArrayLike, margin: float = 1.0) -> Array:
    """Heidler's Eq. 2 for `v` and `a` [n, d]. Image i's one negative is sound i − 1."""
    v, a = as_float32(v, a)
    chex.assert_equal_shape([v, a])
    return jnp.mean(relu(norms(v - a) - norms(v - jnp.roll(a, 1, axis=0)) + margin))


def tile2vec(
    anchor: ArrayLike,
    neighbor: ArrayLike,
    distant: ArrayLike,
    margin: float = 50.0,
    l2: float = 0.01,
) -> Array:
    """Jean's Eq. 2 for three [n, d] embeddings, as a mean over the triplets.

    Each triplet costs relu(‖a − n‖ − ‖a − d‖ + margin) + l2 (‖a‖ + ‖n‖ + ‖d‖).
    """
    anchor, neighbor, distant = as_float32(anchor, neighbor, distant)
    chex.assert_equal_shape([anchor, neighbor, distant])
    hinges = relu(norms(anchor - neighbor) - norms(anchor - distant) + margin)
    return jnp.mean(hinges + l2 * (norms(anchor) + norms(neighbor) + norms(distant)))


def tile2vec_repaired(
    anchor: ArrayLike,
    neighbor: ArrayLike,
    distant: ArrayLike,
    is_distant: ArrayLike,
    margin: float = 50.0,
    l2: float = 0.01,
) -> Array:
    """Jean's Eq. 2 with the re-pairing of Section 2.4: any tile may be a pair's distant tile.

    `is_distant` [n, 3n] says which of the anchors, neighbours and distant tiles, in that order,
    lie outside each anchor's neighbourhood. A pair's hinge is the mean over those.
    """
    anchor, neighbor, distant = as_float32(anchor, neighbor, distant)
    chex.assert_equal_shape([anchor, neighbor, distant])
    chex.assert_shape(jnp.asarray(is_distant), (len(anchor), 3 * len(anchor)))
    far = pairwise_distances(anchor, jnp.concatenate([anchor, neighbor, distant]))
    hinges = jnp.where(is_distant, relu(norms(anchor - neighbor)[:, None] - far + margin), 0.0)
    per_pair = hinges.sum(axis=1) / jnp.maximum(jnp.sum(is_distant, axis=1), 1)
    return jnp.mean(per_pair + l2 * (norms(anchor) + norms(neighbor) + norms(distant)))
