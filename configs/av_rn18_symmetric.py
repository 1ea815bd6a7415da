"""Ablation of av_rn18: the contrastive loss in both directions, with a learned temperature.

    sejax train --config av_rn18_symmetric

It costs what av_rn18 does. The paper has no figure for it; GeoCLAP later used this form.
"""

from ml_collections import ConfigDict

from sejax.config import load_config


def get_config() -> ConfigDict:
    return load_config("av_rn18", {"loss.name": "symmetric", "loss.temperature": 0.07})
