"""MARTA GAN (Lin et al. 2017). Score it with `sejax evaluate fewshot --classifier svm`.

    sejax train --config marta_gan --config.data.path=DATA

It wants a GPU at 256 px. Tao et al. report 50.9% on EuroSAT from 5 labels a class.
"""

from ml_collections import ConfigDict

from sejax.config import base_config


def get_config() -> ConfigDict:
    config = base_config("marta_gan", noise_dim=100)
    config.batch_size = 64
    config.data.image_size = 256
    config.model.arch = "marta"
    config.optimizer.update(learning_rate=2e-4, betas=(0.5, 0.999))
    return config
