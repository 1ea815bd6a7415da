"""The keys that every method shares. docs/configuration.md explains each."""

import copy
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

_READING_KEYS = {
    "nodata": None,
    "clouds": "keep",
    "field": "",
    "crs": "",
    "remote_assets": False,
    "as_scenes": False,
}
# Keys that the first release lacked, with the values that mean what it did.
LATER_DATA_KEYS = {**_READING_KEYS, "test_share": 0.0, "max_items": 0}
LATER_KEYS: dict[str, Any] = {
    "patience": 0,
    "start_from": "",
    "micro_batches": 1,
    "readout_dim": 0,
    "data": LATER_DATA_KEYS,
    "augment": {"context": 1.0},
}
# None in one of these keys means that a run chooses it, from its data or its starting weights.
CHOSEN_KEYS = (
    "minutes",
    "batch_size",
    "micro_batches",
    "data.as_scenes",
    "data.image_size",
    "data.holdout",
    "data.cache_mb",
    "model.arch",
    "model.audio_arch",
    "optimizer.learning_rate",
    "augment.crop",
    "augment.view_scale",
    "augment.context",
)


def reading_options(data: Mapping[str, Any] | ConfigDict) -> dict[str, Any]:
    """The keys of `config.data` that say how to read the files, as `open_data` takes them."""
    later = {key: data.get(key, default) for key, default in _READING_KEYS.items()}
    return {"bands": data["bands"], "labels": data["labels"], **later}


def with_later_keys(config: ConfigDict) -> ConfigDict:
    """A copy of `config` with every key of today's, though it was built by an earlier release."""
    config = copy.deepcopy(config)
    with config.unlocked():
        for key, later in LATER_KEYS.items():
            group, keys = (
                (config[key], later) if isinstance(later, dict) else (config, {key: later})
            )
            group.update({name: value for name, value in keys.items() if name not in group})
    return config


def without_unused_later_keys(config: ConfigDict) -> dict[str, Any]:
    """The config as the first release would have had it, so that names made from it stay."""

    def without(values: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in values.items() if value != later.get(key, ...)}

    plain = config.to_dict()
    groups = {key: without(plain[key], LATER_KEYS[key]) for key in ("data", "augment")}
    return without(plain, LATER_KEYS) | groups


def base_config(method: str, **loss: Any) -> ConfigDict:
    """A config with every key at its default. The method's own settings go under `loss`.

    `method` is a shipped one's name, or your own as `FILE.py`, `FILE.py:Class` or `module:Class`.
    The config is locked, so that a mistyped key in a config file is an error.
    """
    config = {
        "method": method,
        "seed": 0,
        "start_from": "",
        "batch_size": 256,
        "micro_batches": 1,
        "epochs": 100.0,
        "steps": 0,
        "minutes": 0.0,
        "patience": 0,
        "log_every": 20,
        "checkpoint_every": 500,
        "validate_every": 500,
        "keep_checkpoints": 3,
        "knn": False,
        "precision": "float32",
        "remat": False,
        "readout_dim": 0,
        "data": {
            "path": "",
            "bands": "",
            "labels": "",
            "image_size": 192,
            "fraction": 1.0,
            "holdout": 0.05,
            "max_bad": 0.01,
            "max_nodata": 0.0,
            "workers": -1,
            "cache_mb": 128,
            "synthetic": 0,
            **LATER_DATA_KEYS,
        },
        "model": {
            "arch": "resnet18",
            "audio_arch": "resnet18",
            "embedding_dim": 128,
            "hidden_dim": 0,
        },
        "optimizer": {
            "name": "adamw",
            "learning_rate": 1e-3,
            "betas": (0.9, 0.999),
            "weight_decay": 0.0,
            "schedule": "constant",
            "warmup": 0.0,
        },
        "augment": {
            "region": 1.0,
            "crop": (1.0, 1.0),
            "view_scale": 1.0,
            "context": 1.0,
            "rotate": 0.0,
            "flip": True,
            "blur": 0.0,
            "hue": 0.0,
            "saturation": 0.0,
            "value": 0.0,
            "grey": 0.0,
            "contrast": 0.0,
            "brightness": 0.0,
            "band_level": 0.0,
            "noise": 0.0,
        },
        "audio": {"sample_rate": 22_050, "n_fft": 2048, "hop": 512, "mels": 128, "frames": 128},
        "loss": loss,
    }
    return ConfigDict(config).lock()
