"""The backbones on offer, as plain data."""

import dataclasses
import math
from typing import Literal

EXPANSION = {"basic": 1, "bottleneck": 4, "plain": 1}
LEAK = 0.2
CUSTOM = "custom"  # The name of an imported network that is none of `ARCHITECTURES`.


@dataclasses.dataclass(frozen=True)
class Architecture:
    """A ResNet: a stem, then one stage for each entry of `widths`, `depths` and `strides`.

    A "plain" block has no shortcut: it is one convolution of the stem's size, and a leaky ReLU.
    """

    block: Literal["basic", "bottleneck", "plain"]
    stem_size: int
    stem_stride: int
    stem_width: int
    stem_pool: bool
    widths: tuple[int, ...]
    depths: tuple[int, ...]
    strides: tuple[int, ...]
    pooling: Literal["average", "multilayer"] = "average"

    def __post_init__(self) -> None:
        # JSON gives tuples back as lists, which neither hash nor compare equal to them.
        for name in ("widths", "depths", "strides"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        if self.block not in EXPANSION:
            raise ValueError(f"block must be one of {sorted(EXPANSION)}, not {self.block!r}")
        if not 0 < len(self.widths) == len(self.depths) == len(self.strides):
            raise ValueError("widths, depths and strides need one entry for each stage")

    @property
    def features(self) -> int:
        """Channels of the last feature map."""
        return self.widths[-1] * EXPANSION[self.block]

    @property
    def smallest_input(self) -> int:
        """An even kernel halves a map rounding down, so it can leave nothing of a small image."""
        return 1 if self.stem_size % 2 else self.stride

    @property
    def stem_reduction(self) -> int:
        """Input pixels per pixel that enters the first stage."""
        return self.stem_stride * (2 if self.stem_pool else 1)

    @property
    def stride(self) -> int:
        """Input pixels per pixel of the last feature map."""
        return self.stem_reduction * math.prod(self.strides)


def _torchvision(block: Literal["basic", "bottleneck"], depths: tuple[int, ...]) -> Architecture:
    return Architecture(block, 7, 2, 64, True, (64, 128, 256, 512), depths, (1, 2, 2, 2))


ARCHITECTURES = {
    "resnet18": _torchvision("basic", (2, 2, 2, 2)),
    "resnet34": _torchvision("basic", (3, 4, 6, 3)),
    "resnet50": _torchvision("bottleneck", (3, 4, 6, 3)),
    "tilenet": Architecture(
        "basic", 3, 1, 64, False, (64, 128, 256, 512, 512), (2, 2, 2, 2, 2), (1, 2, 2, 2, 2)
    ),
    "smallnet": Architecture("basic", 3, 2, 32, False, (48, 96, 192), (1, 1, 1), (2, 2, 2)),
    "finenet": Architecture("basic", 3, 2, 32, False, (64, 128), (1, 1), (2, 1)),
    "finenet_wide": Architecture("basic", 3, 2, 48, False, (96, 192), (1, 1), (2, 1)),
    "melnet": Architecture("plain", 3, 2, 24, False, (48, 96, 128), (1, 1, 1), (2, 2, 1)),
    "convnet": Architecture("plain", 3, 2, 32, False, (64, 128), (1, 1), (2, 2)),
    "marta": Architecture(
        "plain", 4, 2, 16, False, (32, 64, 128, 256, 512), (1,) * 5, (2,) * 5, "multilayer"
    ),
    "tiny": Architecture("basic", 3, 2, 8, False, (8, 16), (1, 1), (2, 2)),
}
