"""An output folder that one sweep has to itself."""

import contextlib
import errno
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import locket

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextlib.contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make the folder and lock it. The system drops the lock of a process that is killed."""
    path = folder.resolve() / ".lock"
    existed = path.parent.exists()
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = _acquire(path, folder)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows keeps a file that is open
            path.unlink()
        if lock is not None:
            lock.release()
        if not existed:
            with contextlib.suppress(OSError):  # unless it holds something
                path.parent.rmdir()


def _acquire(path: Path, folder: Path) -> "locket._Locker | None":
    while True:
        lock = locket.lock_file(str(path), timeout=0)
        with path.open("ab") as opened:
            try:
                lock.acquire()
            except locket.LockError:
                raise ValueError(
                    f"another sweep is writing to {folder}. Wait for it, or choose another folder."
                ) from None
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                warnings.warn(f"{folder} cannot be locked, so start no other sweep in it.", stacklevel=5)
                return None
            # The sweep before this one may have removed the file between its opening and its locking.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(opened.fileno()), path.stat()):
                    return lock
            lock.release()
