"""The whole of `jaxtransfer filter` on a generated log: reading, compiling, fitting, filtering and writing."""

import os
import subprocess
import sys
import tempfile

_COMMAND = [sys.executable, "-m", "jaxtransfer"]
_FLAGS = "--time time --target sonar --source pressure --reference gauge --motion velocity --out out"

# A child's peak memory starts at its parent's, so a small process starts the command and measures it.
_STOPWATCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(rows: int) -> dict[str, float]:
    """Wall-clock seconds and peak megabytes, with an empty compilation cache."""
    with tempfile.TemporaryDirectory() as folder:

        def call(*command: str) -> str:
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": os.path.join(folder, "cache")}
            return subprocess.check_output(command, cwd=folder, env=environment, text=True)

        call(*_COMMAND, "example", "--out", "log.csv", "--rows", str(rows))
        seconds, peak = call(sys.executable, "-c", _STOPWATCH, *_COMMAND, "filter", "log.csv", *_FLAGS.split()).split()
    return {"seconds": float(seconds), "peak_mb": int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6}


if __name__ == "__main__":
    for size in map(int, sys.argv[1:] or ("100000", "1000000")):
        print(f"{size:>9,} rows: {{seconds:5.1f}} s, {{peak_mb:5.0f}} MB".format(**measure(size)))
