"""MoCo on a ResNet-18, with the views of simclr_rn18.

    sejax train --config moco_rn18 --config.data.path=DATA

A step costs about two thirds of SimCLR's. docs/benchmarks.md scores a short run.
"""

from ml_collections import ConfigDict

from sejax.config import base_config, load_config


def get_config() -> ConfigDict:
    config = base_config("moco", temperature=0.2, momentum=0.99, queue_size=4096)
    simclr = load_config("simclr_rn18")
    config.update(model=simclr.model, optimizer=simclr.optimizer, augment=simclr.augment)
    return config
