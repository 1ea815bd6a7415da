"""The settings of `sejax evaluate segment`: DeepLabv3+ for five epochs on 512 px patches.

That command takes the architecture, the preprocessing and `loss.start_from` from its weights.
`sejax train --config segment --config.data.path=DATA` trains from scratch instead.
"""

from ml_collections import ConfigDict

from sejax.config import base_config


def get_config() -> ConfigDict:
    config = base_config("segment", start_from="")
    config.update(epochs=5, batch_size=8)
    config.data.update(image_size=512, max_nodata=0.5)
    config.model.hidden_dim = 256
    return config
