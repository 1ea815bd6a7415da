"""The training state and the compiled step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sejax.methods.base import Batch, Method, Metrics
from sejax.methods.networks import Tree
from sejax.training.devices import Devices
from sejax.training.optimizers import learning_rate, make_optimizer


class TrainState(NamedTuple):
    step: Array
    params: Tree
    method: Tree  # Batch-norm statistics, and whatever else the method remembers.
    optimizer: Any


class Signals(NamedTuple):
    """What each host tells the step, once per device. All act on the largest, so they agree."""

    progress: Any
    stop: Any


def initial_state(method: Method, key: Array, batch: Batch) -> TrainState:
    params, state = method.init(key, batch)
    optimizer = make_optimizer(method.config.optimizer, 0.0).init(params)
    return TrainState(jnp.zeros((), jnp.int32), params, state, optimizer)


def compile_step(method: Method, devices: Devices) -> Any:
    """`step(state, batch, key, signals) → (state, metrics, signals)`. `state` is donated."""
    settings = method.config.optimizer

    def step(state: TrainState, batch: Batch, key: Array, signals: Signals) -> Any:
        def loss_of(params: Tree) -> tuple[Array, tuple[Metrics, Tree]]:
            step_key = jax.random.fold_in(key, state.step)
            loss, metrics, after = method.loss(params, state.method, batch, step_key)
            return loss, (metrics, after)

        (loss, (metrics, after)), grads = jax.value_and_grad(loss_of, has_aux=True)(state.params)
        rate = learning_rate(settings, signals.progress.max())
        updates, optimizer = make_optimizer(settings, rate).update(
            grads, state.optimizer, state.params
        )
        params = optax.apply_updates(state.params, updates)
        agreed = Signals(signals.progress.max(), signals.stop.max())
        metrics = {"loss": loss, **metrics, "learning_rate": rate}
        return TrainState(state.step + 1, params, after, optimizer), metrics, agreed

    whole, split = devices.replicated, devices.sharded
    return devices.compile(step, in_shardings=(whole, split, whole, split), donate_argnums=0)
