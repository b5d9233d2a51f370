"""Whole commands, from the start of Python to the last file."""

from collections.abc import Iterator

import pandas as pd

from benchmarks.timing import Row, Shell

_SWEEP = "sweep kalman-source-noise --out out"
_LITERAL = ["-m", "benchmarks.literal_sweep"]


def sweep() -> Iterator[Row]:
    with Shell() as shell:
        cold = shell.jaxtransfer(_SWEEP), shell.python(_LITERAL)
        tables = [pd.read_csv(shell.folder / name) for name in ("out/summary.csv", "literal.csv")]
        ours, theirs = (t.sort_values(["filter", "metric", "source_noise"])["median"].to_numpy() for t in tables)
        # The two draw different random numbers, so they agree to the sampling error of a median.
        if not abs(ours / theirs - 1).max() < 0.15:
            raise SystemExit("the literal script and the sweep give different tables")
        # A short command feels the machine's moods more than a long one, so it gets the median of three.
        before, theirs = shell.jaxtransfer(_SWEEP), shell.python(_LITERAL)
        three = [before, shell.jaxtransfer(_SWEEP), shell.jaxtransfer(_SWEEP)]
        warm = sorted(three, key=lambda row: row["seconds"])[1], theirs
    for cache, (mine, literal) in {"empty": cold, "warm": warm}.items():
        yield {
            "Compilation cache": cache,
            "jaxtransfer (s)": mine["seconds"],
            "Literal script (s)": literal["seconds"],
            "Ratio": literal["seconds"] / mine["seconds"],
        }


def scale() -> Iterator[Row]:
    with Shell() as shell:
        shell.jaxtransfer(_SWEEP)
        for runs in (1000, 10**4, 10**5):
            yield {"job": f"`kalman-source-noise`, {runs:,} runs"} | shell.jaxtransfer(f"{_SWEEP} --runs {runs}")
        yield {"job": "`student-iterations`, with its particle filters, empty cache"} | shell.jaxtransfer(
            "sweep student-iterations --out out"
        )
        yield {"job": "`jaxtransfer --help`"} | shell.jaxtransfer("--help")


def recording() -> Iterator[Row]:
    flags = "--time time --target sonar --source pressure --reference gauge --motion velocity --out out"
    for rows in (10**5, 10**6):
        with Shell() as shell:
            shell.jaxtransfer(f"example --out log.csv --rows {rows}")
            yield {"job": f"`jaxtransfer filter`, {rows:,} rows, empty cache"} | shell.jaxtransfer(
                f"filter log.csv {flags}"
            )
