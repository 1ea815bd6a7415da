"""CPU devices that each keep to one thread, so that whole programs can run side by side.

XLA spreads each operation over the cores. A small network's operations take about as long as the
hand-over, so a second core gains little that way.
"""

import os
from typing import Any

from jaxlib import xla_client

from sejax.ops.tuning import compiler_options

_POOL_SIZE = "PJRT_NPROC"  # XLA reads it when a client is made, and has no argument for it.


def single_threaded_device() -> Any:
    """A new device, whose programs run on the thread that calls them."""
    before = os.environ.get(_POOL_SIZE)
    os.environ[_POOL_SIZE] = "1"
    try:
        client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
        return client.devices()[0]
    finally:
        del os.environ[_POOL_SIZE]
        if before is not None:
            os.environ[_POOL_SIZE] = before


def single_threaded_options() -> dict[str, Any]:
    """Compiler options for such a device: loops are not divided among threads."""
    options = compiler_options()
    passes = options.get("xla_disable_hlo_passes")
    return (
        options | {"xla_disable_hlo_passes": f"{passes},cpu-parallel-task-assigner"}
        if passes
        else options
    )
