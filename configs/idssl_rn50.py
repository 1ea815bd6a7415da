"""Instance discrimination with the settings of Tao et al. (2020), who give no augmentations.

    sejax train --config idssl_rn50 --config.data.path=DATA

They used four V100s, and report 76.1% on EuroSAT from 5 labels a class. We have not run it so.
"""

from ml_collections import ConfigDict

from sejax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("simclr_rn18")
    config.update(epochs=400, batch_size=256)
    config.data.image_size = 224
    config.model.update(arch="resnet50", hidden_dim=2048)
    config.optimizer.update(learning_rate=1e-4, schedule="cosine", warmup=0)
    config.loss.temperature = 0.1
    # After SimCLR's recipe for photographs, which their method follows.
    config.augment.update(crop=(0.3, 1.0), contrast=0, brightness=0, band_level=0)
    config.augment.update(blur=1.5, hue=0.1, saturation=0.4, value=0.4, grey=0.2)
    return config
