"""Importing the packages that come with an optional extra."""

import importlib
from types import ModuleType


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the '{extra}' extra. Install it with: pip install {module} "
            f'(or, in a clone: pip install ".[{extra}]")'
        ) from error
