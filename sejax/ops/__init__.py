"""Convolution, pooling and batch norm, each with the algorithm that suits the platform."""

from sejax.ops.conv import conv2d
from sejax.ops.norm import batch_norm, normalize
from sejax.ops.pool import max_pool

__all__ = ["batch_norm", "conv2d", "max_pool", "normalize"]
