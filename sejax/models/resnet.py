"""ResNets that compute what torchvision's do, under the same names (`_0` stands for `.0`)."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from sejax import ops
from sejax.models.architectures import EXPANSION, Architecture
from sejax.models.layers import BatchNorm, Conv


class Block(nn.Module):
    """A residual block. Its strided 3x3 runs at `entry_dilation`, a later one at `dilation`."""

    kind: str
    width: int
    stride: int
    entry_dilation: int
    dilation: int
    project: bool
    dtype: DTypeLike

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        conv = functools.partial(Conv, dtype=self.dtype)
        norm = functools.partial(BatchNorm, dtype=self.dtype)
        features = self.width * EXPANSION[self.kind]
        strided = (self.width, 3, self.stride, self.entry_dilation)
        if self.kind == "basic":
            layers = [strided, (features, 3, 1, self.dilation)]
        else:
            layers = [(self.width, 1, 1, 1), strided, (features, 1, 1, 1)]

        y = x
        for i, layer in enumerate(layers, 1):
            y = norm(name=f"bn{i}")(conv(*layer, name=f"conv{i}")(y), train)
            if i < len(layers):
                y = ops.relu(y)
        if self.project:
            x = conv(features, 1, self.stride, name="downsample_0")(x)
            x = norm(name="downsample_1")(x, train)
        return ops.relu(x + y)


class ResNet(nn.Module):
    """Maps images [n, h, w, c] to the feature map of each stage.

    `remat` recomputes each block in the backward pass, to save memory. `output_stride` turns the
    strides that would exceed it into dilation. Neither changes the parameters.
    """

    arch: Architecture
    dtype: DTypeLike = jnp.float32
    remat: bool = False
    output_stride: int | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool) -> list[Array]:
        arch = self.arch
        limit = arch.stride if self.output_stride is None else self.output_stride
        if limit < arch.stem_reduction:
            raise ValueError(f"output_stride must be at least {arch.stem_reduction}, not {limit}")

        stem = (arch.stem_width, arch.stem_size, arch.stem_stride)
        x = Conv(*stem, dtype=self.dtype, name="conv1")(x)
        x = BatchNorm(self.dtype, name="bn1")(x, train)
        # ReLU commutes with the maximum, and costs a quarter as much after it.
        x = ops.relu(ops.max_pool(x) if arch.stem_pool else x)

        block = nn.remat(Block, static_argnums=(2,)) if self.remat else Block
        reduction, dilation, maps = arch.stem_reduction, 1, []
        stages = zip(arch.widths, arch.depths, arch.strides, strict=True)
        for stage, (width, depth, stage_stride) in enumerate(stages, 1):
            for i in range(depth):
                stride = stage_stride if i == 0 else 1
                project = stride > 1 or x.shape[-1] != width * EXPANSION[arch.block]
                entry_dilation = dilation
                if reduction * stride > limit:
                    stride, dilation = 1, dilation * stride
                reduction *= stride
                spec = (arch.block, width, stride, entry_dilation, dilation, project, self.dtype)
                x = block(*spec, name=f"layer{stage}_{i}")(x, train)
            maps.append(x)
        return maps
