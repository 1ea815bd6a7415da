"""Tile2Vec (Jean et al. 2019) with TileNet. An epoch draws one triplet for each tile of the grid.

    sejax train --config tile2vec --config.data.path=DATA

TileNet wants a GPU; on a laptop add --config.model.arch=smallnet. The paper reports 65.5% on
crop types from 1,000 labels.
"""

from ml_collections import ConfigDict

from sejax.config import base_config


def get_config() -> ConfigDict:
    config = base_config("tile2vec", radius=100, margin=50.0, l2=0.01, repair=True)
    config.update(batch_size=50, epochs=50)
    config.data.image_size = 50
    config.model.arch = "tilenet"
    config.optimizer.betas = (0.5, 0.999)
    return config
