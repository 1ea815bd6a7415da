"""Jigsaw puzzles of 3 × 3 patches with a ResNet-18 encoder.

    sejax train --config jigsaw_rn18 --config.data.path=DATA

It learns far faster where a patch's last feature map is 2 × 2 or more, and so has sides to match.
For images under 128 px, add --config.model.arch=convnet.

A step costs about one ResNet-18 pass an image. docs/benchmarks.md scores a short run.
"""

from ml_collections import ConfigDict

from sejax.config import base_config


def get_config() -> ConfigDict:
    config = base_config("jigsaw", grid=3, gap=0.1)
    config.optimizer.update(schedule="cosine", warmup=0.03)
    return config
