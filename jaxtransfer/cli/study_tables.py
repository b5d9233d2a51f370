"""The tables that `sweep` and `tune` print."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import xarray
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxtransfer.studies import measures, statistics
from jaxtransfer.studies.study import Study

_MOST_ROWS = 60
_MOST_FILTERS = 30
_LEGEND = (
    "+ and - mark positive and negative transfer: the mean differs from the isolated filter's\n"
    "by over two paired standard errors. Below each: that change and its standard error, in %."
)


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    table = Table(title=_text(title), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(_text(name), justify="right", no_wrap=True)
    for row in rows[:_MOST_ROWS]:
        table.add_row(*(cell if isinstance(cell, Text) else _text(number(cell)) for cell in row))
    console = Console(highlight=False)
    # Wrapped lines are a nuisance, but cut numbers would mislead.
    console.width = max(console.width, console.measure(table, options=console.options.update(width=10**4)).maximum)
    console.print(table)
    if len(rows) > _MOST_ROWS:
        console.print(f"and {len(rows) - _MOST_ROWS} more rows, which are in the files.\n")


def _text(words: str) -> Text:
    """Characters that would steer the terminal, or that it lacks, are escaped before the columns are measured."""
    encoding = sys.stdout.encoding or "utf-8"
    printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in words)
    return Text(printable.encode(encoding, "backslashreplace").decode(encoding))


def number(value: Any) -> str:
    return value if isinstance(value, str) else "" if math.isnan(value) else f"{float(f'{value:.3g}'):g}"


def show_sweep(results: xarray.Dataset) -> None:
    """A table per metric, with a row per grid point and a column per filter."""
    study = Study.recorded(results.attrs["study"])
    summary, metrics, axes = (
        statistics.summary(results, paired=True),
        measures.stored(study.metrics, results),
        list(study.axes),
    )
    labels, compared = list(study.document.filters)[:_MOST_FILTERS], False
    for name, frame in summary.groupby("metric", sort=False):
        kind = metrics[name].kind if name in metrics else None
        statistic = "median" if kind and kind.log else "mean"
        columns = [frame[frame["filter"] == label].to_dict("records") for label in labels]
        better = kind.better if kind and kind.log else 0
        compared |= bool(better) and frame["change"].notna().any()
        rows = [
            [*(cells[0][axis] for axis in axes), *(_cell(c, statistic, better) for c in cells)]
            for cells in zip(*columns, strict=True)
        ]
        show(f"{name}: {statistic} of {results.sizes['run']:,} runs", [*axes, *labels], rows)
    if (more := study.shape[0] - len(labels)) > 0:
        print(f"and {more:,} more filters, which are in the files.")
    if compared:
        print(_LEGEND)


def _cell(row: dict[str, Any], statistic: str, better: int) -> Text:
    change, error, value = row["change"], row["change_stderr"], number(row[statistic])
    baseline = row["mean"] - change
    if not better or not math.isfinite(change) or not baseline:
        return Text(value)
    percent, spread = 100 * change / baseline, 100 * error / baseline
    # Below a twentieth of a percent, a difference is of no interest however certain it is.
    mark = " " if abs(percent) <= max(2 * spread, 0.05) else "+" if change * better > 0 else "-"
    digits = 0 if spread >= 10 else 1
    detail = f"{percent:+z.{digits}f}±{spread:.{digits}f}"
    return Text.assemble((f"{value} {mark}", {"+": "blue", "-": "red", " ": ""}[mark]), "\n", (detail, "dim"))
