"""Checks that contenders agree, then times them in turns."""

import ctypes
import gc
import math
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

Contenders = dict[str, Callable[[], Any]]
Row = dict[str, Any]

_SECONDS_EACH, _MOST_TURNS = 1.5, 25


def clocked(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    output = jax.block_until_ready(call())
    return time.perf_counter() - start, output


def race(job: str, contenders: Contenders, size: int, *, tolerance: float = 1e-8) -> list[Row]:
    """Each must match the first to `tolerance`, as a relative root-mean-square difference.

    `size` is runs times steps. Taking turns spreads the machine's moods evenly over the contenders.
    """
    first, expected = {}, None
    for name, call in contenders.items():
        first[name], output = clocked(call)
        output = np.asarray(output, float)
        expected = output if expected is None else expected
        difference = np.linalg.norm(output.reshape(expected.shape) - expected) / np.linalg.norm(expected)
        if not difference <= tolerance:
            raise SystemExit(f"{job}: {name} differs from {next(iter(contenders))} by {difference:.2g}")
    del output, expected
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(_MOST_TURNS):
        for name, call in contenders.items():
            if sum(times[name]) < _SECONDS_EACH:
                times[name].append(clocked(call)[0])
    rows = []
    for name, call in contenders.items():
        steady = statistics.median(times[name])
        row = {"job": job, "contender": name, "ns": steady / size * 1e9, "compile": max(first[name] - steady, 0)}
        rows.append(row | {"memory": _extra_memory(call)})
    return rows


def _extra_memory(call: Callable[[], Any]) -> float:
    """The megabytes by which one call raises the process's resident memory at its peak. Linux only."""
    if sys.platform != "linux":
        return math.nan

    def status(name: str) -> float:
        return int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # restarts the high-water mark
    before = status("VmRSS")
    clocked(call)
    return max(status("VmHWM") - before, 0)


# A child's peak memory starts at its parent's, so a small process starts the command and measures it.
_STOPWATCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Shell:
    """Runs Python commands in a new folder, with a compilation cache that starts empty."""

    def __enter__(self) -> "Shell":
        self._temporary = tempfile.TemporaryDirectory()
        self.folder = Path(self._temporary.name)
        return self

    def __exit__(self, *_: object) -> None:
        self._temporary.cleanup()

    def python(self, arguments: Sequence[str]) -> Row:
        """Wall-clock seconds and peak megabytes."""
        cache, root = str(self.folder / "cache"), str(Path(__file__).parents[1])
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache, "PYTHONPATH": root}
        command = [sys.executable, "-c", _STOPWATCH, sys.executable, *arguments]
        seconds, peak = subprocess.check_output(command, cwd=self.folder, env=environment, text=True).split()
        return {"seconds": float(seconds), "memory": int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6}

    def jaxtransfer(self, arguments: str) -> Row:
        return self.python(["-m", "jaxtransfer", *arguments.split()])
