"""Losses of the generative and puzzle-solving pretext tasks."""

import chex
import jax.numpy as jnp
import optax
from jax import Array
from jax.nn import softplus
from jax.typing import ArrayLike

from sejax.losses.distances import as_float32


def reconstruction(predicted: ArrayLike, target: ArrayLike) -> Array:
    """The mean squared error of images [n, h, w, c]: Tao's Eq. 1, over the number of values."""
    predicted, target = as_float32(predicted, target)
    chex.assert_equal_shape([predicted, target])
    return optax.squared_error(predicted, target).mean()


def jigsaw(logits: ArrayLike, positions: ArrayLike) -> Array:
    """Tao's Eq. 2: the cross-entropy of `positions` [n, p] under `logits` [n, p, p]."""
    (logits,) = as_float32(logits)
    return optax.softmax_cross_entropy_with_integer_labels(logits, jnp.asarray(positions)).mean()


def gan_losses(
    real_logits: ArrayLike,
    fake_logits: ArrayLike,
    real_features: ArrayLike,
    fake_features: ArrayLike,
) -> tuple[Array, Array]:
    """The discriminator's and the generator's loss in MARTA GAN (Lin et al. 2017).

    Logits are [n] and features [n, d]. The generator's is the non-saturating loss plus the
    squared gap between the two batches' mean features, as a mean over the d features.
    """
    real, fake, wanted, made = as_float32(real_logits, fake_logits, real_features, fake_features)
    matching = jnp.mean((wanted.mean(axis=0) - made.mean(axis=0)) ** 2)
    return softplus(-real).mean() + softplus(fake).mean(), softplus(-fake).mean() + matching
