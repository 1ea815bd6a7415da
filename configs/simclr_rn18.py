"""SimCLR on a ResNet-18, with augmentations that keep colour, which is signal from above.

    sejax train --config simclr_rn18 --config.data.path=DATA

A step costs two ResNet-18 passes an image. docs/benchmarks.md scores a short run.
"""

from ml_collections import ConfigDict

from sejax.config import base_config


def get_config() -> ConfigDict:
    config = base_config("simclr", temperature=0.2, head=True, views=2)
    config.model.hidden_dim = 512
    config.optimizer.update(schedule="cosine", warmup=0.03)
    config.augment.update(crop=(0.5, 1.0), contrast=0.2, brightness=0.25, band_level=0.08)
    return config
