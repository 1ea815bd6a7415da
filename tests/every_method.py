"""Each method, set up on a small data set. Run as a script, it compares one device with four."""

import json
import sys
from pathlib import Path

import jax
import numpy as np
import samples

from sejax.config.loading import load_config, shipped_names
from sejax.data.opening import open_data
from sejax.data.sampling.batches import Batches
from sejax.data.sampling.reader import Reader
from sejax.methods import method_class, method_names
from sejax.pretraining.choices import settle
from sejax.training.devices import Devices

_BY_METHOD = {load_config(name).method: name for name in shipped_names()}
CONFIGS = [
    (_BY_METHOD | {"audiovisual": "av_rn18", "simclr": "simclr_rn18"})[name]
    for name in method_names()
]


def settings_for(name, pairs, folder):
    """The data and the shared keys that make a config small."""
    settings = {"model.hidden_dim": 16}
    if name in ("segment", "tile2vec"):
        scene, truth = samples.landscape(folder)
        return scene, settings | {"data.labels": str(truth)}
    return pairs, settings


def set_up(name, pairs, folder, **overrides):
    data, settings = settings_for(name, pairs, folder)
    config = load_config(name, samples.TINY | settings | overrides)
    kind = method_class(config.method)
    dataset = kind.usable(open_data(data, labels=config.data.labels, tile_size=16))
    settle(config, lambda _: dataset, Devices())
    method = kind(config, kind.describe(config, dataset))
    return method, Batches(Reader(dataset, (0, 0, 0)), method.views(), 8, seed=0)(0).arrays


def first_step(method, batch, variables, devices):
    def loss(params, state, batch):
        return method.loss(params, state, batch, jax.random.key(1))[0]

    inputs = *devices.replicate(variables), devices.shard(batch)
    return jax.device_get(devices.compile(jax.value_and_grad(loss))(*inputs))


def compare_device_counts(name, pairs, folder):
    method, batch = set_up(name, pairs, folder)
    variables = jax.device_get(jax.jit(method.init)(jax.random.key(0), batch))
    (loss, grads), (loss4, grads4) = (
        first_step(method, batch, variables, Devices(jax.devices()[:n])) for n in (1, 4)
    )
    flat, flat4 = (
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(g)]) for g in (grads, grads4)
    )
    return abs(loss4 / loss - 1), np.abs(flat4 - flat).max() / np.abs(flat).max()


if __name__ == "__main__":
    assert jax.device_count() == 4
    print(
        json.dumps(
            {
                name: list(map(float, compare_device_counts(name, sys.argv[1], Path.cwd())))
                for name in CONFIGS
            }
        )
    )
