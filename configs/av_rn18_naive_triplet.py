"""Ablation of av_rn18: the triplet loss with one negative for each pair.

    sejax train --config av_rn18_naive_triplet

It costs what av_rn18 does. The paper reports recall@100 of 0.19 and a median rank of 749.
"""

from ml_collections import ConfigDict

from sejax.config import load_config


def get_config() -> ConfigDict:
    return load_config("av_rn18", {"loss.name": "naive_triplet"})
