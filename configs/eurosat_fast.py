"""SimCLR on a small network, for small imagery and twenty minutes on two cores.

    sejax train --config eurosat_fast --config.data.path=DATA

Add --config.minutes=20 to fit the schedule to the clock. No run of that length has been scored.
"""

from ml_collections import ConfigDict

from sejax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("simclr_rn18")
    config.update(epochs=80, log_every=50, checkpoint_every=1000, validate_every=2000)
    config.data.update(image_size=64, holdout=0, cache_mb=1024)
    config.model.arch = "smallnet"
    config.optimizer.update(name="muon", learning_rate=1e-2, weight_decay=0.1)
    config.augment.update(crop=(0.5, 0.5), view_scale=0.5)
    config.augment.update(contrast=0.25, brightness=0.35, band_level=0.12)
    return config
