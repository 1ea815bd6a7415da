"""The settings of `sejax evaluate finetune`, after Heidler et al.: Adam at 1e-3 for five epochs.

That command takes the architecture, the preprocessing and `loss.start_from` from its weights.
`sejax train --config finetune --config.data.path=DATA` trains from scratch instead.
"""

from ml_collections import ConfigDict

from sejax.config import base_config


def get_config() -> ConfigDict:
    config = base_config("classify", start_from="")
    config.update(epochs=5, batch_size=32, validate_every=1_000_000)
    return config
