"""What sits on a backbone: pooling, and the head that gives an embedding or class scores."""

from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from sejax.models.layers import BatchNorm

# torch.nn.Linear's initial weights.
LINEAR_INIT = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


def pool(maps: Sequence[Array]) -> Array:
    """The last feature map's mean over space, as float32 [n, c]."""
    return jnp.mean(maps[-1].astype(jnp.float32), axis=(1, 2))


class Head(nn.Module):
    """A linear layer, after a `hidden` one with batch norm and ReLU if that is not zero."""

    outputs: int
    hidden: int = 0

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        if self.hidden:
            x = nn.Dense(self.hidden, use_bias=False, kernel_init=LINEAR_INIT, name="fc_0")(x)
            x = nn.relu(BatchNorm(name="fc_1")(x, train))
        name = "fc_3" if self.hidden else "fc"  # As in a torch.nn.Sequential.
        return nn.Dense(self.outputs, kernel_init=LINEAR_INIT, name=name)(x)
