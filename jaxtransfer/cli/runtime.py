"""The settings that a command, unlike the library, may choose for its own process."""

import atexit
import contextlib
import gc
import glob
import os
import re
import signal
import socket
import threading
import time
from pathlib import Path

_GRACE_SECONDS = 3


def start_jax(*, float32: bool = False) -> None:
    """Choose the precision, and keep compiled code between commands."""
    # Importing and tracing make millions of objects that stay alive, and the collector would keep visiting them.
    gc.set_threshold(200_000, 50, 100)
    atexit.register(gc.freeze)
    import jax

    jax.config.update("jax_enable_x64", not float32)
    given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if given == "" or "://" in (given or ""):  # to JAX that is no cache, or one in a bucket
        return
    # The cache only saves time, so a missing home folder or a read-only one is no error.
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtransfer")
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def mend_cache(warning: str) -> bool:
    """Whether a warning of JAX's is about its cache, and has been dealt with.

    JAX never replaces an entry that a full disk or a kill cut short, and does not say which one it is. So those
    of the same function are removed, and are written again as they are compiled.
    """
    if not (found := re.match(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'", warning)):
        return False
    import jax

    if found[1] == "reading":
        folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
        try:
            for entry in folder.glob(f"{glob.escape(found[2])}-*-cache"):
                entry.unlink(missing_ok=True)
        except OSError:
            return False
    return True


def end_on_interrupt() -> threading.Event:
    """End this process soon after Ctrl-C, even inside compiled code, which Python cannot interrupt.

    Files are written atomically, so nothing is lost. Set the event once the user has been told.
    """
    said = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        return said
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())

    def watch() -> None:
        with reader, writer:
            while reader.recv(1) != bytes([signal.SIGINT]):
                pass
            time.sleep(_GRACE_SECONDS)
            if not said.is_set():
                cursor = "\x1b[?25h\n" if os.isatty(2) else ""  # which the progress bar hides
                os.write(2, f"{cursor}interrupted. A sweep resumes from the chunks that it finished.\n".encode())
            os._exit(130)

    threading.Thread(target=watch, daemon=True).start()
    return said
