"""Joining other hosts through `jax.distributed`. Nothing here runs unless the user asks."""

import contextlib
import os
import sys
from collections.abc import Iterator

import jax

from sejax import console
from sejax.errors import Stopped, UserError, first_line

HEARTBEAT_SECONDS = 30


def join(coordinator: str | None, hosts: int | None, host: int | None, cluster: str | None) -> None:
    """Joins by an explicit `coordinator`, or by the discovery of a "slurm" or "tpu" `cluster`."""
    explicit = (coordinator, hosts, host)
    if cluster is None and all(value is None for value in explicit):
        return
    if cluster is None and None in explicit:
        raise UserError("Give --coordinator, --hosts and --host-id together, or else --cluster.")
    if hosts is not None and host is not None and host >= hosts:
        raise UserError(f"--host-id counts from 0, so it must be under --hosts, {hosts}.")
    if cluster == "slurm" and "SLURM_JOB_ID" not in os.environ:
        raise UserError("--cluster slurm works only inside a SLURM job. Start sejax with srun.")
    discovery = {"slurm": "slurm", None: "deactivate"}.get(cluster)
    if cluster == "tpu":
        discovery = "gketpu" if "TPU_WORKER_HOSTNAMES" in os.environ else "gcetpu"
    is_loopback = (coordinator or "").startswith(("127.", "localhost:"))
    jax.config.update("jax_enable_preemption_service", False)  # The loop handles SIGTERM itself.
    jax.distributed.initialize(
        *explicit,
        cluster_detection_method=discovery,
        coordinator_bind_address=coordinator if is_loopback else None,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
    )
    if jax.default_backend() == "cpu":
        # With a warm cache, CPU hosts deadlock or get each other's collectives out of order.
        jax.config.update("jax_enable_compilation_cache", False)


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """Ends this process at once on an error. An orderly exit would wait for the other hosts."""
    try:
        yield
    except Stopped:
        raise
    except Exception as error:
        if not jax.distributed.is_initialized():
            raise
        if isinstance(error, UserError):
            console.note(f"error: {error}")
        else:
            console.note(
                f"error: this host stops, most likely because another one has: {first_line(error)}"
                "\nRun the same command on every host to resume."
            )
        sys.stderr.flush()
        os._exit(2 if isinstance(error, UserError) else 1)
