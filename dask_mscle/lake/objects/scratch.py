"""Temporary files that others can open by name, and that a killed process does not leave for good.

The owner holds a lock on its file, which the system drops however the process ends. So a file
that can be locked is abandoned, and whoever makes the next one removes it.
"""

from __future__ import annotations

import contextlib
import glob
import os
import socket
import sys
import tempfile
import weakref
import zlib

_LOCKED = ".locked"


class ScratchFile:
    """An empty file in TMPDIR. It goes at `remove()`, or when nothing refers to it any more."""

    def __init__(self, suffix: str) -> None:
        # A shared disk may not pass locks between machines, so each minds only its own files.
        prefix = f"dask-mscle-{zlib.crc32(os.fsencode(socket.gethostname())):08x}-"
        _remove_abandoned(prefix)
        descriptor, self.path = tempfile.mkstemp(prefix=prefix, suffix=suffix)
        # Only a file that is locked already has the name by which others would remove it.
        with contextlib.suppress(OSError):
            _lock(descriptor)
            os.rename(self.path, self.path + _LOCKED)
            self.path += _LOCKED
        self.remove = weakref.finalize(self, _remove, self.path, descriptor, os.getpid())


def _lock(descriptor: int) -> None:
    """Raise OSError if another holds the lock, or there are no locks here."""
    if sys.platform == "win32":
        raise OSError("Windows has no flock")
    import fcntl

    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_abandoned(prefix: str) -> None:
    start = glob.escape(os.path.join(tempfile.gettempdir(), prefix))
    for path in glob.glob(f"{start}*{_LOCKED}"):
        # For writing, since NFS grants the lock only then.
        with contextlib.suppress(OSError), open(path, "r+b", buffering=0) as file:
            _lock(file.fileno())
            os.remove(path)


def _remove(path: str, descriptor: int, owner: int) -> None:
    # A forked worker inherits the object, but the file is still its parent's.
    if os.getpid() == owner:
        with contextlib.suppress(OSError):
            os.close(descriptor)
        with contextlib.suppress(OSError):
            os.remove(path)
