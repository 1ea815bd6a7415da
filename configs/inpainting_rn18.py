"""Inpainting with a ResNet-18 encoder.

    sejax train --config inpainting_rn18 --config.data.path=DATA

A step costs about two ResNet-18 passes an image. docs/benchmarks.md scores a short run.
"""

from ml_collections import ConfigDict

from sejax.config import base_config


def get_config() -> ConfigDict:
    config = base_config("inpainting", holes=4, hole_sides=(0.15, 0.4))
    config.optimizer.update(schedule="cosine", warmup=0.03)
    return config
