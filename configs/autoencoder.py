"""The convolutional autoencoder of Jean et al. (2019): three convolutions, two linear layers.

    sejax train --config autoencoder --config.data.path=DATA

They report 52.3% from 1,000 labels; docs/benchmarks.md scores our short run.
"""

from ml_collections import ConfigDict

from sejax.config import base_config


def get_config() -> ConfigDict:
    config = base_config("autoencoder")
    config.batch_size = 100
    config.data.image_size = 50
    config.model.update(arch="convnet", hidden_dim=512)
    config.optimizer.betas = (0.5, 0.999)
    return config
