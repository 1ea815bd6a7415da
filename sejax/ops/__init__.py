"""Convolution, pooling and batch norm, each with the algorithm that suits the platform."""

from sejax.ops.conv import conv2d
from sejax.ops.norm import batch_norm, normalize
from sejax.ops.pool import max_pool, relu
from sejax.ops.tuning import HeapKeeper, compiler_options, keep_freed_memory

__all__ = [
    "HeapKeeper",
    "batch_norm",
    "compiler_options",
    "conv2d",
    "keep_freed_memory",
    "max_pool",
    "normalize",
    "relu",
]
