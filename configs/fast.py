"""The best encoder that a time budget buys on any imagery, with no labels and no other setting.

    sejax train --config fast --config.data.path=DATA --config.minutes=20

A key that is None is chosen from the data and the machine. docs/methods.md explains the recipe,
and docs/benchmarks.md scores it.
"""

from ml_collections import ConfigDict

from sejax.config import base_config


def get_config() -> ConfigDict:
    config = base_config("simclr_small", temperature=0.2, head=True, views=4)
    config.update(minutes=None, epochs=0, batch_size=None, micro_batches=None, readout_dim=256)
    config.update(log_every=100, checkpoint_every=2000, validate_every=20_000)
    config.data.update(image_size=None, holdout=None, cache_mb=None, clouds="mask", max_nodata=0.1)
    config.data.as_scenes = None
    config.model.update(arch=None, hidden_dim=512, embedding_dim=128)
    config.optimizer.update(name="muon", learning_rate=None, weight_decay=0.2)
    config.optimizer.update(schedule="linear", warmup=0.03)
    config.augment.update(crop=None, view_scale=None, context=None)
    config.augment.update(hue=0.01, saturation=0.2, contrast=0.1, brightness=0.2, band_level=0.1)
    return config
