"""The settings that a command, unlike the library, may choose for its own process."""

import atexit
import gc
import os
from pathlib import Path


def start_jax(*, float32: bool = False) -> None:
    """Choose the precision, and keep compiled code between commands."""
    # Importing and tracing make millions of objects that stay alive, and the collector would keep visiting them.
    gc.set_threshold(200_000, 50, 100)
    atexit.register(gc.freeze)
    import jax

    jax.config.update("jax_enable_x64", not float32)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        folder = Path(os.environ["JAX_COMPILATION_CACHE_DIR"])
    else:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtransfer"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # The cache only saves time.
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def check_folder(out: Path) -> None:
    """Refuse an output folder that cannot be written, before any work is done."""
    existing = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"--out {out}: {existing} is not a folder that can be written to")
