"""SimCLR on many small views and a shallow network, for small imagery and a laptop.

    sejax train --config eurosat_fast --config.data.path=DATA

Add --config.minutes=20 to fit the schedule to the clock. `fast` suits itself to any imagery.
"""

from ml_collections import ConfigDict

from sejax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("simclr_rn18")
    config.update(batch_size=128, epochs=150, log_every=100)
    config.update(checkpoint_every=2000, validate_every=5000)
    config.data.update(image_size=64, holdout=0, cache_mb=1024)
    config.model.update(arch="finenet", hidden_dim=256, embedding_dim=64)
    config.loss.update(views=4, temperature=0.5)
    config.optimizer.update(name="muon", learning_rate=1e-2, weight_decay=0.2, schedule="linear")
    config.augment.update(crop=(0.25, 0.25), view_scale=0.25)
    config.augment.update(contrast=0.2, brightness=0.3, band_level=0.1)
    return config
