"""Checks on --out, made before any work is done."""

import os
from pathlib import Path


def check_folder(out: Path) -> None:
    """Refuse an output folder that cannot be written."""
    existing = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"--out {out}: {existing} is not a folder that can be written to")


def check_file(out: Path) -> None:
    """Refuse an output file that is a folder, or whose folder cannot be written."""
    if out.is_dir():
        raise ValueError(f"--out {out} is a folder; this command writes one file, such as {out / 'table.csv'}")
    check_folder(out.parent)
