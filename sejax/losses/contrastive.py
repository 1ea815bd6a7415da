"""Cross-entropies over cosine similarities, in which each row must pick out its partner."""

import chex
import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp
from jax.typing import ArrayLike

from sejax.losses.distances import as_float32, dot_products, unit


def nt_xent(z1: ArrayLike, z2: ArrayLike, temperature: ArrayLike = 0.1) -> Array:
    """Tao's Eq. 3–4 for two views `z1` and `z2` [n, d]. The other 2n − 2 views are negatives."""
    z1, z2 = as_float32(z1, z2)
    chex.assert_equal_shape([z1, z2])
    return nt_xent_of_views(jnp.stack([z1, z2], axis=1), temperature)


def nt_xent_of_views(z: Array, temperature: ArrayLike, sources: Array | None = None) -> Array:
    """NT-Xent for k views of each image, `z` [n, k, d]: the mean over a view's k − 1 partners.

    Rows with equal `sources` [n] show the same thing, and are not each other's negatives.
    """
    n, k, _ = z.shape
    (views,) = map(unit, as_float32(z.reshape(n * k, -1)))
    logits = dot_products(views, views) / temperature
    logits = jnp.where(jnp.eye(n * k, dtype=bool), -jnp.inf, logits)
    if sources is not None:
        logits = jnp.where(repeats(sources).repeat(k, 0).repeat(k, 1), -jnp.inf, logits)
    views = views.reshape(z.shape)
    partners = (views.sum(axis=1, keepdims=True) - views) / (k - 1)
    return logsumexp(logits, axis=1).mean() - jnp.sum(views * partners, axis=2).mean() / temperature


def repeats(sources: Array) -> Array:
    """Whether two different rows have the same source, as [n, n]."""
    return (sources[:, None] == sources) & ~jnp.eye(len(sources), dtype=bool)


def cross_modal_of_windows(v: Array, a: Array, temperature: ArrayLike, recordings: Array) -> Array:
    """The symmetric loss of images `v` [n, d] and w windows of each one's sound, `a` [n, w, d].

    Rows with equal `recordings` [n] are not each other's negatives, in either direction.
    """
    n, w, d = a.shape
    v, a = map(unit, as_float32(v, a.reshape(n * w, d)))
    logits = dot_products(v, a).reshape(n, n, w) / temperature
    logits = jnp.where(repeats(recordings)[..., None], -jnp.inf, logits)
    positive = jnp.sum(v[:, None] * a.reshape(n, w, d), axis=2) / temperature
    return jnp.mean((logsumexp(logits, axis=0) + logsumexp(logits, axis=1)) / 2 - positive)


def cross_modal_contrastive(
    v: ArrayLike, a: ArrayLike, temperature: ArrayLike = 0.2, symmetric: bool = False
) -> Array:
    """Each image in `v` [n, d] picks its sound among `a` [n, d].

    With `symmetric`, each sound also picks its image, and the two directions are averaged.
    """
    v, a = map(unit, as_float32(v, a))
    chex.assert_equal_shape([v, a])
    logits = dot_products(v, a) / temperature
    normaliser = logsumexp(logits, axis=1)
    if symmetric:
        normaliser = (normaliser + logsumexp(logits, axis=0)) / 2
    return jnp.mean(normaliser - jnp.sum(v * a, axis=1) / temperature)


def info_nce(
    queries: ArrayLike, keys: ArrayLike, negatives: ArrayLike, temperature: ArrayLike = 0.2
) -> Array:
    """MoCo's loss: each of `queries` [n, d] picks its row of `keys` over `negatives` [k, d]."""
    queries, keys, negatives = map(unit, as_float32(queries, keys, negatives))
    chex.assert_equal_shape([queries, keys])
    positive = jnp.sum(queries * keys, axis=1) / temperature
    others = logsumexp(dot_products(queries, negatives) / temperature, axis=1)
    return jnp.mean(jnp.logaddexp(positive, others) - positive)
