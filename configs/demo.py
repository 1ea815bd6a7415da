"""Audiovisual pre-training on synthetic landscapes and sounds, which it makes in the run's folder.

    sejax train --config demo

It takes about three minutes on two cores. Expect recall@10 over 0.9, where chance is 0.05.
"""

from ml_collections import ConfigDict

from sejax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("av_rn18")
    config.update(epochs=16, batch_size=64)
    config.data.update(path="", synthetic=2000, image_size=64)
    config.model.update(arch="smallnet", audio_arch="smallnet", embedding_dim=32)
    config.optimizer.update(learning_rate=3e-3, schedule="cosine", warmup=0.05)
    config.audio.update(sample_rate=8000, n_fft=256, hop=128, mels=48, frames=64)
    config.augment.update(region=1.0, crop=(1.0, 1.0), rotate=0, flip=True)
    config.augment.update(blur=0, hue=0, saturation=0, value=0.05)
    return config
