"""Batch norm."""

import jax.numpy as jnp
from jax import Array, lax


def normalize(x: Array, mean: Array, var: Array, scale: Array, bias: Array, eps: float) -> Array:
    """Standardises the last axis of `x` with the given statistics, then scales and shifts it."""
    return ((x - mean) * (scale * lax.rsqrt(var + eps)) + bias).astype(x.dtype)


def batch_norm(x: Array, scale: Array, bias: Array, eps: float) -> tuple[Array, Array, Array]:
    """Normalises `x` [..., c] by its own statistics; also returns its mean and biased variance."""
    axes = tuple(range(x.ndim - 1))
    mean, var = x.astype(jnp.float32).mean(axes), x.astype(jnp.float32).var(axes)
    return normalize(x, mean, var, scale, bias, eps), mean, var
