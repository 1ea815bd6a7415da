"""Settings of the compiler and the allocator that speed up the CPU paths. Both are optional."""

import ctypes
import functools
import platform
from typing import Any

import jax

from sejax.processes import usable_cores

_CPU_OPTIONS: dict[str, Any] = {
    # The older emitters vectorise stacks of strided slices better, and compile faster.
    "xla_cpu_use_fusion_emitters": False,
    # YNNPACK's reductions are much faster than XLA's, but Eigen is better at thin matrices.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_REDUCE",
    # Each operation fills the cores by itself, so running several only evicts the cache.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # XLA stops at 256 bits, even where the processor has AVX-512.
    "xla_cpu_prefer_vector_width": 512,
    # This pass would drop our optimisation barriers before they can prevent harmful fusions.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    # A program is divided for the cores it was compiled with, and JAX's cache ignores their number.
    # This harmless option puts it in the key, so one run on a single core cannot slow later ones.
    "xla_cpu_parallel_codegen_split_count": 30 + usable_cores(),
}
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_LARGE_GROWTH = 2**27


@functools.cache
def _supported(name: str) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: _CPU_OPTIONS[name]})
    except jax.errors.JaxRuntimeError:  # XLA renames and retires its options freely.
        return False
    return True


def compiler_options() -> dict[str, Any]:
    """Options for the outermost `jax.jit` around a network; none on an accelerator."""
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in _CPU_OPTIONS.items() if _supported(name)}


def keep_freed_memory() -> None:
    """Makes glibc reuse large blocks, so that a step does not fault in all its pages afresh.

    Affects the whole process, whose memory then stays at its peak. Call it before JAX starts its
    threads. Does nothing with another C library.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)  # Other arenas cannot hold a block of more than 64 MB.
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, -1)


class HeapKeeper:
    """Gives back the blocks that `keep_freed_memory` keeps and glibc then fails to reuse.

    A freed block can be a few bytes short for the same aligned request, so the heap grows by a
    step's whole workspace, and can do so several times.
    """

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
        self._end = 0
        if self._libc:
            self._libc.sbrk.restype = ctypes.c_size_t

    def between_steps(self) -> None:
        if self._libc and (end := self._libc.sbrk(ctypes.c_ssize_t(0))) > self._end + _LARGE_GROWTH:
            self._libc.malloc_trim(ctypes.c_size_t(0))
            self._end = end
