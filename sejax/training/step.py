"""The training state, the optimiser and the compiled step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from ml_collections import ConfigDict

from sejax.methods.base import Batch, Method, Metrics
from sejax.methods.networks import Tree
from sejax.training.devices import Devices

_TICKS = 1_000_000  # Optax counts in steps; a run's length may be known only in minutes.


class TrainState(NamedTuple):
    step: Array
    params: Tree
    method: Tree  # Batch-norm statistics, and whatever else the method remembers.
    optimizer: Any


class Signals(NamedTuple):
    """What each host tells the step, once per device. All act on the largest, so they agree."""

    progress: Any
    stop: Any


def learning_rate(settings: ConfigDict, progress: Array) -> Array:
    """The rate when a share `progress` of the run is done."""
    peak, warmup = settings.learning_rate, round(settings.warmup * _TICKS)
    end = peak if settings.schedule == "constant" else 0.0
    schedule = optax.warmup_cosine_decay_schedule(0.0, peak, warmup, _TICKS, end)
    return jnp.asarray(schedule(progress * _TICKS))


def _optimizer(settings: ConfigDict, rate: Array | float) -> optax.GradientTransformation:
    def is_decayed(params: Tree) -> Tree:  # Biases and batch norm are not.
        return jax.tree.map(lambda array: array.ndim > 1, params)

    b1, b2 = settings.betas
    return optax.adamw(rate, b1, b2, weight_decay=settings.weight_decay, mask=is_decayed)


def initial_state(method: Method, key: Array, batch: Batch) -> TrainState:
    params, state = method.init(key, batch)
    optimizer = _optimizer(method.config.optimizer, 0.0).init(params)
    return TrainState(jnp.zeros((), jnp.int32), params, state, optimizer)


def compile_step(method: Method, devices: Devices) -> Any:
    """`step(state, batch, key, signals) → (state, metrics, agreed signals)`. It consumes `state`."""
    settings = method.config.optimizer

    def step(state: TrainState, batch: Batch, key: Array, signals: Signals) -> Any:
        def loss_of(params: Tree) -> tuple[Array, tuple[Metrics, Tree]]:
            step_key = jax.random.fold_in(key, state.step)
            loss, metrics, after = method.loss(params, state.method, batch, step_key)
            return loss, (metrics, after)

        (loss, (metrics, after)), grads = jax.value_and_grad(loss_of, has_aux=True)(state.params)
        rate = learning_rate(settings, signals.progress.max())
        updates, optimizer = _optimizer(settings, rate).update(grads, state.optimizer, state.params)
        params = optax.apply_updates(state.params, updates)
        agreed = Signals(signals.progress.max(), signals.stop.max())
        metrics = {"loss": loss, **metrics, "learning_rate": rate}
        return TrainState(state.step + 1, params, after, optimizer), metrics, agreed

    whole, split = devices.replicated, devices.sharded
    return jax.jit(
        step, in_shardings=(whole, split, whole, split), out_shardings=whole, donate_argnums=0
    )
