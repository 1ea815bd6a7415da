"""Max pooling."""

import jax.numpy as jnp
from jax import Array, lax


def max_pool(x: Array) -> Array:
    """The maximum of `x` [n, h, w, c] over 3x3 windows, with stride 2 and padding 1."""
    padding = ((0, 0), (1, 1), (1, 1), (0, 0))
    return lax.reduce_window(x, -jnp.inf, lax.max, (1, 3, 3, 1), (1, 2, 2, 1), padding)
