"""Keeping a step's workspace in glibc's heap, and giving back the copies that it leaves behind.

A freed block can be a few bytes short for the same aligned request. The workspace then moves, and
its old place stays in memory. Giving that back makes the next move as slow as the first.
"""

import ctypes
import platform
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_MEMORY_USE = Path("/proc/self/statm")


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
    """Gives free blocks back when the heap has grown, which soon stops. Suits a long, busy loop."""

    def __init__(self) -> None:
        has_glibc = platform.libc_ver()[0] == "glibc" and _MEMORY_USE.exists()
        self._libc = ctypes.CDLL(None) if has_glibc else None
        self._size = 0

    def between_steps(self) -> None:
        if self._libc and self._has_grown(self._libc):
            self._libc.malloc_trim(ctypes.c_size_t(0))

    def _has_grown(self, libc: ctypes.CDLL) -> bool:
        libc.sbrk.restype = ctypes.c_size_t
        if (end := libc.sbrk(ctypes.c_ssize_t(0))) <= self._size + 2**27:
            return False
        self._size = end
        return True


class FrugalHeapKeeper(HeapKeeper):
    """Also notices moves within the heap, so that the peak holds two workspaces at most."""

    _tries = 0

    def _has_grown(self, libc: ctypes.CDLL) -> bool:
        resident = int(_MEMORY_USE.read_text().split()[1])
        self._tries = self._tries + 1 if resident > 1.1 * self._size else 0
        # XLA may free a workspace only after the first try. What two tries leave is in use.
        if self._tries > 2:
            self._size, self._tries = resident, 0
        return self._tries > 0
