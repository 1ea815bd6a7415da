"""Augmenting standardised spectrograms inside the compiled step."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from ml_collections import ConfigDict

_RIPPLES = 3  # Cosines over the mel axis, which make up a random equaliser.


def augment(x: Array, settings: ConfigDict, key: Array) -> Array:
    """Each of `x` [n, mels, frames, 1] as if it were recorded otherwise.

    It starts elsewhere and runs at another tempo, moves in pitch, passes through an equaliser,
    and loses a run of mel bands and one of frames (Park et al. 2019).
    """
    n, mels, frames, _ = x.shape
    draw_key, level_key = jax.random.split(key)
    start, tempo, pitch, *masks = jax.random.uniform(draw_key, (7, n, 1))
    times = start * frames + np.arange(frames) * jnp.exp((2 * tempo - 1) * settings.stretch)
    bands = np.arange(mels) + jnp.round((2 * pitch - 1) * settings.pitch * mels)
    # Products with one-hot matrices: a gather of single values is slow on CPUs and TPUs.
    of_bands = jax.nn.one_hot(jnp.clip(bands, 0, mels - 1).astype(jnp.int32), mels)
    of_times = jax.nn.one_hot(times.astype(jnp.int32) % frames, frames)
    x = of_bands @ x[..., 0] @ of_times.mT
    ripples = np.cos(np.arange(_RIPPLES + 1)[:, None] * np.linspace(0, np.pi, mels))
    strengths = np.array([settings.gain, *[settings.equaliser] * _RIPPLES])[:, None]
    x += (jax.random.normal(level_key, (n, _RIPPLES + 1)) @ (strengths * ripples))[..., None]
    is_masked = _run(mels, settings.mask, *masks[:2])[..., None]
    is_masked |= _run(frames, settings.mask, *masks[2:])[:, None]
    return jnp.where(is_masked, 0.0, x)[..., None]


def _run(length: int, longest: float, size: Array, place: Array) -> Array:
    """A run in each row of [n, length], of at most the share `longest` of it."""
    count = jnp.round(size * longest * length)
    offsets = jnp.arange(length) - jnp.floor(place * (length - count + 1))
    return (offsets >= 0) & (offsets < count)
