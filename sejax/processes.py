"""Keeping processes out of each other's way, in a manner that survives SIGKILL."""

import contextlib
import fcntl
import os
import signal
import threading
import time
from collections.abc import Iterator

from etils import epath

from sejax.errors import UserError
from sejax.files import is_remote


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def folder_lock(folder: epath.Path) -> Iterator[None]:
    """Creates `folder` and holds it. The kernel drops the lock however the process ends.

    Buckets have no such lock, so they go unguarded.
    """
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not is_remote(folder):
                lock = stack.enter_context(open(folder / ".lock", "w"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise UserError(
                f"Another sejax process is writing to {folder}. Stop it, or choose another folder."
            ) from error
        except OSError as error:
            raise UserError(f"Cannot write to {folder}: {error.strerror}.") from error
        yield


def follow_parent(parent: int) -> None:
    """Makes this worker leave Ctrl-C and SIGTERM to its parent, and end when that one does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
