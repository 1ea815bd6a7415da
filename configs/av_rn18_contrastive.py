"""Ablation of av_rn18: a contrastive loss on cosine similarities.

    sejax train --config av_rn18_contrastive

It costs what av_rn18 does. The paper reports recall@100 of 0.29 and a median rank of 565.
"""

from ml_collections import ConfigDict

from sejax.config import load_config


def get_config() -> ConfigDict:
    return load_config("av_rn18", {"loss.name": "contrastive"})
