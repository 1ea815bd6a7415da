"""Audiovisual pre-training of a ResNet-50. The sound encoder stays a ResNet-18.

    sejax train --config av_rn50

It costs about twice av_rn18. The paper reports recall@100 of 0.15 and a median rank of 836.
"""

from ml_collections import ConfigDict

from sejax.config import load_config


def get_config() -> ConfigDict:
    return load_config("av_rn18", {"model.arch": "resnet50"})
