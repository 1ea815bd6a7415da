"""SimCLR without its projection head: the loss acts on the backbone's features.

    sejax train --config contrastive_rn18 --config.data.path=DATA

It costs what simclr_rn18 does. docs/benchmarks.md scores a short run.
"""

from ml_collections import ConfigDict

from sejax.config import load_config


def get_config() -> ConfigDict:
    return load_config("simclr_rn18", {"loss.head": False})
