"""Convolution, pooling and batch norm, each with the algorithm that suits the platform."""

from sejax.ops.conv import conv2d
from sejax.ops.cores import single_threaded_device, single_threaded_options
from sejax.ops.heap import FrugalHeapKeeper, HeapKeeper, keep_freed_memory
from sejax.ops.norm import batch_norm, normalize
from sejax.ops.pool import max_pool, relu
from sejax.ops.tuning import compiler_options

__all__ = [
    "FrugalHeapKeeper",
    "HeapKeeper",
    "batch_norm",
    "compiler_options",
    "conv2d",
    "keep_freed_memory",
    "max_pool",
    "normalize",
    "relu",
    "single_threaded_device",
    "single_threaded_options",
]
