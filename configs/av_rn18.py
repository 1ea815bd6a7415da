"""Audiovisual pre-training of a ResNet-18 with the batch triplet loss (Heidler et al. 2021).

    python -m sejax.main --config configs/av_rn18.py

It runs 300 epochs of SoundingEarth, about 41,000 steps, and wants a GPU or TPU. The paper reports
recall@100 of 0.19 and a median rank of 744 from image to sound; we have not run it at that size.
"""

from ml_collections import ConfigDict

from sejax.config import base_config


def get_config() -> ConfigDict:
    config = base_config("audiovisual", name="batch_triplet", margin=1.0, temperature=0.2)
    config.data.path = "data/SoundingEarth"
    config.epochs = 300
    config.optimizer.update(schedule="cosine", warmup=0.03)
    # Of a 1024 px tile: the central 512, and from that a square of 192 to 384.
    config.augment.update(region=0.5, crop=(0.1875, 0.375), rotate=180, flip=False)
    config.augment.update(blur=0.5, hue=0.01, saturation=0.1, value=0.1)
    return config
